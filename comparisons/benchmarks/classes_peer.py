"""lcl-choice on a table of Electricity, one start at a time. It runs in the peer's own Python."""

import json
import logging
import sys
import time

import lcl
import pandas as pd


def main(path: str, most_starts: int, most_seconds: float) -> None:
    logging.disable(logging.CRITICAL)
    table = pd.read_csv(path).astype({"choice": bool})
    spec = lcl.LCLSpec(
        ids=lcl.ChoiceIds(alt="alt", case="case", panel="person", choice="choice"),
        utility_formula="choice ~ pf + cl + loc + wk + tod + seas",
        classes=3,
    )
    found = []
    while len(found) <= most_starts and (len(found) < 2 or time.process_time() < most_seconds):
        started = time.process_time()
        options = lcl.Options(fit=lcl.FitOptions(seed=len(found), starts=1, num_devices=1))
        value = float(lcl.fit(table, spec, options=options).em_res.unconditional_loglik)
        found.append([time.process_time() - started, value])
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
