"""The report."""

from pypsa_mgplan.outputs.result import Result


def render_report(result: Result) -> str:
    return "<html></html>"
