"""Write models/treatments_simulated.csv, the invented answers behind models/treatments.toml."""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, TASKS = 150, 8


def simulate(seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    person, task, option = np.indices((PEOPLE, TASKS, 3)).reshape(3, -1)
    n, is_treatment = len(person), option < 2
    age, income = rng.integers(25, 81, PEOPLE)[person], rng.integers(20, 91, PEOPLE)[person]
    shown = pd.DataFrame(
        {
            "form": rng.choice(["tablet", "injection", "infusion"], n),
            "nausea": rng.choice(["none", "mild", "severe"], n),
            "relief": rng.choice([30, 50, 70, 90], n),
            "wait": rng.choice([1, 2, 4, 12], n),
            "cost": rng.choice([10, 25, 50, 100], n),
        }
    )
    treatment = (
        rng.normal(0.3, 0.15, PEOPLE)[person] * shown.relief / 10
        + shown.form.map({"tablet": 0.0, "injection": -0.5, "infusion": -0.9})
        + shown.nausea.map({"none": 0.0, "mild": -0.4, "severe": -1.2})
        - 0.6 * (shown.nausea == "severe") * (age >= 65)
        - 0.35 * np.log(shown.wait)
        - 0.8 * shown.cost / income
    )
    utility = np.where(is_treatment, treatment, -1.0 + 0.6 * (age >= 65)) + rng.gumbel(size=n)
    chosen = np.repeat(utility.reshape(-1, 3).argmax(axis=1), 3) == option
    first = {
        "respondent": [f"simulated-{number + 1}" for number in person],
        "task": task + 1,
        "option": np.array(["A", "B", "Neither"])[option],
        "chosen": chosen.astype(int),
    }
    shown = shown.convert_dtypes().where(pd.Series(is_treatment), axis=0)
    return pd.concat([pd.DataFrame(first), shown], axis=1).assign(age=age, income=income)


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).parents[1] / "models/treatments_simulated.csv", index=False)
