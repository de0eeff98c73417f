"""Whether default prices, which are in US dollars, stand beside prices in another currency."""

from pypsa_mgplan.config.greenfield import Greenfield
from pypsa_mgplan.config.keys import Period, Section
from pypsa_mgplan.config.schema import Grid, Study
from pypsa_mgplan.errors import Caveat

# By key: the range in which a price in dollars or euros lies, with a wide margin.
_IN_DOLLARS = {
    "capex_per_kw": (20, 8_000),
    "capex_per_kwh": (10, 1_500),
    "cost_per_kwh": (0.002, 1.5),
    "buy_per_kwh": (0.002, 1.0),
    "pole_cost": (5, 1_500),
    "connection_cost": (3, 800),
    "microgrid_cost": (50, 500_000),
    "cost": (10, 3_000),
    "cost_per_m": (0.1, 100),
    "cost_per_km": (500, 1_000_000),
}
MIXED_CURRENCIES = "Your prices do not look like US dollars"
_OF_LAYOUT = {"trees": ("pole_cost",), "stars": ("loss_per_kwh", "transformer_per_kva")}


def mixed_currencies(stated: Study, settled: Study) -> list[str]:
    """A warning, if half of the `stated` prices cannot be dollars. The `settled` study has its defaults filled in."""
    prices = _stated_prices(stated)
    foreign = [price for key, price in prices if not _IN_DOLLARS[key][0] <= price <= _IN_DOLLARS[key][1]]
    if 2 * len(foreign) < max(len(prices), 1) or not (defaults := _defaults_in_use(stated, settled)):
        return []
    return [
        Caveat(
            f"{MIXED_CURRENCIES}, but these keys keep their defaults, which are in dollars: "
            f"{', '.join(defaults)}. Give them in your own currency."
        )
    ]


def _stated_prices(value: object) -> list[tuple[str, float]]:
    if isinstance(value, dict):
        return [price for section in value.values() for price in _stated_prices(section)]
    prices = []
    for key in sorted(value.model_fields_set) if isinstance(value, Section) else ():
        if key not in _IN_DOLLARS:
            prices += _stated_prices(getattr(value, key))
        elif price := _highest(getattr(value, key)):
            prices.append((key, price))
    return prices


def _highest(price: object) -> float:
    """0 for the name of a profile."""
    if isinstance(price, list):
        return max(_highest(entry.price if isinstance(entry, Period) else entry) for entry in price)
    return abs(price) if isinstance(price, int | float) else 0.0


def _defaults_in_use(stated: Study, settled: Study) -> list[str]:
    defaults = ["technologies"] * (stated.technologies is None)
    if settled.grid is not None and settled.grid.capacity_kw != 0 and settled.grid.tariff is None:
        defaults += _unstated(stated.grid or Grid(), "grid", "buy_per_kwh")
    if stated.pareto is not None and stated.pareto.topology != "fixed":
        defaults += _unstated(stated.pareto.lines, "pareto.lines", "cost_per_km")
    if (keys := stated.greenfield) is not None and settled.greenfield is not None:
        defaults += _of_greenfield(keys, settled.greenfield.layout or "trees", settled.grid is not None)
    return defaults


def _of_greenfield(keys: Greenfield, layout: str, has_grid: bool) -> list[str]:
    priced = dict.fromkeys(["cables", "connection_cost", "microgrid_cost", *_OF_LAYOUT[layout]])
    priced |= dict.fromkeys(["transformer_per_kva"] * has_grid)
    alone = _unstated(keys.stand_alone, "greenfield.stand_alone", "cost", "cost_per_kwh")
    return _unstated(keys, "greenfield", *priced) + alone


def _unstated(section: Section, path: str, *keys: str) -> list[str]:
    return [f"{path}.{key}" for key in keys if not section.stated(key)]
