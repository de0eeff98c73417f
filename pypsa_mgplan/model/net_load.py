"""A site's load as its meter sees it: below 0 where generation that stands already gives more than the site uses."""

import numpy as np
import pypsa

from pypsa_mgplan.errors import Caveat
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.steps import hours_of

SURPLUS = "surplus"


def split_net_load(profiles: Profiles, name: str, notes: list[str]) -> Profiles:
    """The load with its values below 0 as a profile apart, so that they are neither sold at retail, shed nor grown."""
    if name not in profiles.values or not ((net := profiles.values[name]) < 0).any() or net.max() <= 0:
        return profiles
    surplus = (-net).clip(lower=0)
    notes.append(
        Caveat(
            f"'{name}' is below 0 in {(net < 0).mean():.0%} of the steps, so it is taken as net of generation that "
            f"stands already. Its surplus of {hours_of(profiles) @ surplus:,.0f} kWh a year may be stored, sold or "
            "curtailed. Demand and outages count only what the meter draws; for the whole load, give the gross values."
        )
    )
    return profiles._replace(values=profiles.values.assign(**{name: net.clip(lower=0)}), surplus_kw=surplus.to_numpy())


def add_surplus(n: pypsa.Network, surplus_kw: np.ndarray) -> None:
    """Nothing is known of the plant behind it, so it gives nothing in an island."""
    n.add(
        "Generator",
        f"existing {SURPLUS}",
        bus=n.buses.index[0],
        carrier=SURPLUS,
        kind="renewable",
        p_nom=surplus_kw.max() / 1e3,
        p_max_pu=surplus_kw / surplus_kw.max(),
        island_credit=0.0,
    )
