"""Small circuits, and plain OpenDSS calls to compare our replays with."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.io.networks import read_network

opendss = pytest.importorskip("opendssdirect", reason="needs the opendss extra")

SOURCE = """\
New Circuit.tiny basekv=12.47 pu=1.02 bus1=sub MVAsc3=2000 MVAsc1=2000
New Linecode.l3 nphases=3 r1=0.3 x1=0.6 r0=0.8 x0=1.9 c1=0 c0=0 units=km normamps=300
New Linecode.l1 nphases=1 rmatrix=[0.9] xmatrix=[0.9] cmatrix=[0] units=km normamps=140
New Line.trunk bus1=sub bus2=m linecode=l3 length=6 units=km
"""
BASES = "Set voltagebases=[12.47 4.8 0.208]\nCalcvoltagebases\n"
LATERALS = """\
New Line.la bus1=m.1 bus2=a.1 phases=1 linecode=l1 length=1 units=km
New Line.lb bus1=m.2 bus2=b.2 phases=1 linecode=l1 length=1 units=km
New Line.lc bus1=m.3 bus2=c.3 phases=1 linecode=l1 length=1 units=km
New Load.a bus1=a.1 phases=1 kV=7.2 kW=320 pf=0.95
New Load.b bus1=b.2 phases=1 kV=7.2 kW=300 pf=0.95
New Load.c bus1=c.3 phases=1 kV=7.2 kW=300 pf=0.95
"""
SECONDARIES = """\
New Transformer.pole phases=1 windings=3 buses=[b.2 home.1.0 home.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4
New Load.home phases=1 bus1=home.1 kV=0.12 kW=12 pf=0.9 model=2
New Load.oven phases=1 bus1=home.1.2 kV=0.24 kW=20 pf=1
New Transformer.mill buses=[m mill] conns=[delta delta] kvs=[12.47 4.8] kvas=[500 500] xhl=4
New Load.mill bus1=mill.1.2 phases=1 conn=delta kV=4.8 kW=150 pf=0.9 model=5
"""
REGULATOR = """\
New Transformer.reg phases=3 windings=2 buses=[m r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Line.far bus1=r bus2=e linecode=l3 length=6 units=km
New Load.e bus1=e kV=12.47 kW=2000 pf=0.95
"""
NO_UNITS = pd.DataFrame({"name": [], "bus": []})


def network(folder, *parts):
    (folder / "master.dss").write_text("".join([SOURCE, *parts, BASES]))
    return read_network(folder / "master.dss")


def scaled(n, multipliers):
    sizes = (n.loads.p_set + 1j * n.loads.q_set).to_numpy()
    return Power(sparse.csr_array(sizes[:, None]), np.array([multipliers], float))


def plain(*parts, then=""):
    opendss.Basic.AllowChangeDir(False)
    dss = opendss.NewContext()
    dss.Text.Commands("".join([SOURCE, *parts, BASES, "set maxiterations=100 tolerance=1e-7\n", then, "\nsolve"]))
    assert dss.Solution.Converged()
    return dss


def volts(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))


def grid_mva(dss):
    return -complex(*dss.Circuit.TotalPower()) / 1e3
