"""Has an ERT study use assimilo's update. ERT finds this module by its entry point."""

from typing import Any

import ert

from ._jobs import Report, Update


@ert.plugin(name="assimilo")  # type: ignore[untyped-decorator]
def ertscript_workflow(config: Any) -> None:
    config.add_workflow(Update, "ASSIMILO_UPDATE", category="assimilo")
    config.add_workflow(Report, "ASSIMILO_REPORT", category="assimilo")
