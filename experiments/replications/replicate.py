"""Run every paper's configs, and write one page that sets published figures beside ours.

After an interruption, the same command keeps the finished papers and batches. To compute them
again, use a new folder. It needs the `test` extra.
"""

import argparse
import os
from pathlib import Path

import chib_greenberg_jeliazkov
import jax
import li_tobias
import marchenko_genton
import obrizan
import van_hasselt

import jaxsel as js

HEAD = """# Replications of the papers

This command writes the page and its figures:

```sh
python experiments/replications/replicate.py{arguments}
```

This run used JAX {jax} and {cores} cores, on the {device}. Li and Tobias's Table 3 needs the BUGS
example `rats.csv` in the folder named by `JAXSEL_REFERENCE_DATA`.

Each published figure stands beside ours. `error` is the Monte Carlo standard error of their
difference. A figure *differs* if the gap is larger than chance would explain, at the 5% level for
its table as a whole. Posterior means may differ by a further quarter of a posterior standard
deviation. In the tables of studies, `_mcse` marks a Monte Carlo standard error, and `used` counts
the replications. The [bibliography](../bibliography.md) cites the papers in full.

We do not have the NLSY, British Cohort, AHEAD, HAART and school-dropout data behind the other
applications of Obrizan and of Li and Tobias, so those results are not replicated.
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/replications"))
    parser.add_argument("--replications", type=int, help="fewer, for the studies that sample")
    options = parser.parse_args()
    js.enable_cache()
    out, count = options.out, options.replications
    sections = []
    for paper in (marchenko_genton, van_hasselt, obrizan, chib_greenberg_jeliazkov, li_tobias):
        kept = out / f"{paper.__name__}-{count or 'full'}.md"
        if not kept.is_file():
            kept.write_text(paper.section(out, count), encoding="utf-8")
        sections.append(kept.read_text(encoding="utf-8"))
    head = HEAD.format(
        arguments=f" --replications {count}" if count else "",
        jax=jax.__version__,
        cores=os.cpu_count(),
        device=jax.default_backend().upper(),
    )
    (out / "README.md").write_text("\n".join([head, *sections]), encoding="utf-8")
    print(f"Wrote {out / 'README.md'}")


if __name__ == "__main__":
    main()
