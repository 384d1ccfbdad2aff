"""Write models/survey_simulated.xlsx, the invented answers behind the second tutorial."""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, TASKS = 250, 10
# The utility of ten points of relief, an injection, mild nausea and severe nausea: the mean in each
# of two segments, and the standard deviation within both.
SEEK_RELIEF, AVOID_HARM = [0.6, -0.2, -0.2, -0.8], [0.2, -1.5, -0.9, -2.4]
SPREAD = [0.12, 0.4, 0.25, 0.4]
COST, NEITHER = -0.02, -0.5


def simulate(seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    person, task = np.indices((PEOPLE, TASKS)).reshape(2, -1)
    age = rng.integers(25, 81, PEOPLE)
    avoids_harm = rng.random(PEOPLE) < np.where(age >= 60, 0.6, 0.2)
    tastes = rng.normal(np.where(avoids_harm[:, None], AVOID_HARM, SEEK_RELIEF), SPREAD)[person]
    table = pd.DataFrame({"respondent": person + 1, "age": age[person], "task": task + 1})
    utilities = {}
    for option in "AB":
        relief = table[f"relief_{option}"] = rng.choice([30, 50, 70, 90], len(table))
        form = table[f"form_{option}"] = rng.choice(["tablet", "injection"], len(table))
        nausea = table[f"nausea_{option}"] = rng.choice(["none", "mild", "severe"], len(table))
        cost = table[f"cost_{option}"] = rng.choice([10, 25, 50, 100], len(table))
        x = np.column_stack(
            [relief / 10, form == "injection", nausea == "mild", nausea == "severe"]
        )
        utilities[option] = (tastes * x).sum(axis=1) + COST * cost
    utility = pd.DataFrame(utilities).assign(Neither=NEITHER) + rng.gumbel(size=(len(table), 3))
    return table.assign(answer=utility.idxmax(axis=1))


if __name__ == "__main__":
    path = Path(__file__).parents[1] / "models/survey_simulated.xlsx"
    simulate().to_excel(path, sheet_name="Simulated answers", index=False)
