"""Make the paper's tables and figures again, and put them in docs/replication.md.

Run as ``python -m comparisons.replicate``. If it is stopped, the same command resumes.
"""

import matplotlib

import rcgrid as rc
from comparisons.replicate import figures, mode_canada, monte_carlo, page

REPLICATIONS = 200
PARTS = ("mode-canada", "figures", "monte-carlo")


def main(arguments: list[str] | None = None) -> None:
    parser = page.parser(__doc__, REPLICATIONS)
    parser.add_argument("--only", choices=PARTS, help="make one part")
    options = parser.parse_args(arguments)
    parts = [options.only] if options.only else PARTS
    into_docs = options.replications == REPLICATIONS
    images = page.PAGE.parent / "images" if into_docs else options.folder
    matplotlib.use("Agg")

    if parts != ["monte-carlo"]:
        data = rc.datasets.mode_canada()
        fits = mode_canada.fit_all(data)
        if "mode-canada" in parts:
            page.publish(mode_canada.tables(fits, data), into_docs)
        if "figures" in parts:
            figures.mode_canada(fits, images)
            figures.monte_carlo(images)
            figures.shapes(images)
    if "monte-carlo" in parts:
        kept = options.folder / "replications"
        study = monte_carlo.run(kept, options.replications, options.workers)
        study.to_netcdf(options.folder / "monte_carlo.nc")
        page.publish(monte_carlo.tables(study), into_docs)
        print(f"The fits took {float(study['seconds'].sum()) / 60:.1f} minutes of CPU time.")


if __name__ == "__main__":
    main()
