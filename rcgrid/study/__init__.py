"""Model files, scenarios and the report. They are public as ``rc.read_study`` and ``rc.report``."""

from rcgrid.errors import WORDINGS

WORDINGS |= {
    "variant": ("variant={name!r}", "--variant {name!r}"),
    "data_file": ("data= to rc.read_study", "--data FILE"),
    "data_option": ("in data=", "after --data"),
    "no_filter": ("filtered=False", "--no-filter"),
    "model_file": ("read that with rc.read_study", "pass it with --model MODEL.toml"),
    "own_model_file": ("Read the model file itself", "Pass --model"),
    "whole_table": ("The table {name!r} that rc.report returns", "{name}.csv"),
}
