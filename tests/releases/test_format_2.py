"""What users stored with jaxsel 0.2.0 opens whole. Those files are never made again."""

import pytest

from release_cases import FOLDER, assert_as_recorded, assert_whole, open_stored, recorded

STORED = FOLDER.with_name("release_2")
RESULTS = recorded("results.json", STORED)


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_opens_whole_and_predicts_as_it_did(name):
    result, record = open_stored(name, STORED), RESULTS[name]
    assert_whole(result, record)
    if "predict" in record:
        assert_as_recorded(result.predict().iloc[::40], record["predict"], name)
