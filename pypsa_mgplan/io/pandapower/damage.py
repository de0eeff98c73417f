"""Tables that are not as pandapower writes them. Its loader lets them pass."""

from functools import cache
from typing import Any

import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.assembly import require_extra

_IDENTIFYING = {"name", "in_service", "bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "element", "et"}


def require_sound_tables(net: Any, place: str) -> None:
    cure = "Mend the net, and save it with pandapower.to_json()."
    for kind, standard in _standard_tables().items():
        table = net.get(kind, standard)
        if not isinstance(table, pd.DataFrame) or table.columns.has_duplicates:
            raise InputError(f"{place}: its table '{kind}' is damaged. {cure}")
        if len(table) == 0 or kind.startswith("res_"):
            continue
        index = table.index
        if index.inferred_type not in ("integer", "floating") or index.has_duplicates or index.hasnans:
            raise InputError(f"{place}: each {kind} needs a number of its own as its index. {cure}")
        if missing := sorted(_IDENTIFYING.intersection(standard).difference(table)):
            raise InputError(f"{place}: its table '{kind}' lacks {listing(missing)}. {cure}")
        for column in standard.select_dtypes("number").columns.intersection(table.select_dtypes(object).columns):
            is_number = table[column].map(lambda cell: pd.api.types.is_number(cell) or pd.isna(cell) is True)
            if len(wrong := table.index[~is_number]):
                raise InputError(f"{place}: the {column} of {kind} {listing(wrong)} is no number. {cure}")


@cache
def _standard_tables() -> dict[str, pd.DataFrame]:
    net = require_extra("pandapower", "pandapower").create_empty_network()
    return {kind: table for kind, table in net.items() if isinstance(table, pd.DataFrame) and kind[0] != "_"}
