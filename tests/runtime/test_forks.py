"""A process forked after a fit gets an error, where JAX would hang."""

import multiprocessing

import pytest

import jaxsel as js

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork."),
    pytest.mark.filterwarnings("ignore:.*fork"),
]


def in_forked_process(call):
    """The message of the RuntimeError that `call` raises there, or else "done"."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report():
        try:
            call()
        except RuntimeError as error:
            sender.send(str(error))
        else:
            sender.send("done")

    child = context.Process(target=report)
    child.start()
    try:
        assert receiver.poll(60), "The forked process hangs."
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def test_computing_is_refused_and_reading_a_result_is_not():
    model = js.Probit("inlf ~ educ", js.datasets.mroz())
    fit = model.fit()
    for call in [
        model.fit,
        model.sample,
        model.prior_predictive,
        fit.margins,
        lambda: fit.derive(lambda p: {"twice": 2 * p["outcome[educ]"]}),
        lambda: js.replication_data("quick_study", 0),
    ]:
        assert "'spawn'" in in_forked_process(call)
    assert in_forked_process(fit.summary) == "done"
    assert model.fit().loglik == fit.loglik
