"""Run the benchmarks against the peers and for scaling, and write JSON and Markdown."""

import importlib

from common import parser, report

QUESTIONS = ["first_calls", "fitting", "posterior", "outcomes", "filtering", "likelihood"]
QUESTIONS += ["smoothing", "scaling", "batches", "calibration", "kalman", "counts", "joint"]
QUESTIONS += ["joint_accuracy", "frames", "ratings", "pipelines", "groups", "forecasting"]
QUESTIONS += ["gradients", "hierarchies", "hospital", "processes"]

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=QUESTIONS, default=QUESTIONS)
    options = arguments.parse_args()
    modules = map(importlib.import_module, options.only)
    name = "all" if options.only == QUESTIONS else "-".join(options.only)
    report(name, options, (table for module in modules for table in module.tables(options)))
