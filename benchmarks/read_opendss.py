"""Time the OpenDSS reader on a made-up utility circuit, and print its error against OpenDSS.

    python benchmarks/read_opendss.py [BUSES]

The circuit has what the IEEE feeders lack: a series reactor for the grid, line geometries, regulators on buses of
their own for each phase, switched capacitors, centre-tapped transformers with triplex drops, and allocated loads.
"""

import random
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from pypsa_mgplan.io.networks import read_network

HEAD = """\
New Circuit.utility basekv=115 pu=1.04 r1=0 x1=0.001 r0=0 x0=0.001
New Reactor.system bus1=sourcebus bus2=hv r=0.5 x=14
New Transformer.sub buses=[hv t0] conns=[delta wye] kvs=[115 12.47] kvas=[27500 27500] xhl=15 %loadloss=1
New WireData.big Rac=0.306 Runits=mi GMRac=0.0244 GMRunits=ft diam=0.721 radunits=in normamps=530
New WireData.small Rac=1.12 Runits=mi GMRac=0.00446 GMRunits=ft diam=0.398 radunits=in normamps=230
New LineGeometry.three nconds=4 nphases=3 reduce=yes
~ cond=1 wire=big x=-4 h=28 units=ft cond=2 wire=big x=-1.5 h=28 units=ft
~ cond=3 wire=big x=3 h=28 units=ft cond=4 wire=small x=0 h=24 units=ft
New LineGeometry.one nconds=2 nphases=1 reduce=yes
~ cond=1 wire=small x=0 h=29 units=ft cond=2 wire=small x=0.5 h=24 units=ft
New LineCode.triplex nphases=2 units=kft rmatrix=[0.41|0.118 0.41] xmatrix=[0.167|0.128 0.167] normamps=156
New XfmrCode.pole phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[25 25 25] %imag=0.5 %noloadloss=0.2
~ %Rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
"""
TRUNK_KM, LOAD_KW, HOMES_PER_LATERAL = 14, 7000, 10


def circuit(buses: int) -> Iterator[str]:
    draw = random.Random(0)
    sections = max(buses // (1 + 3 * HOMES_PER_LATERAL) + 1, 9)
    kw = min(LOAD_KW / sections / HOMES_PER_LATERAL, 12)
    yield HEAD
    for i in range(1, sections + 1):
        start = f"t{i - 1}"
        if i in (1, sections // 3, 2 * sections // 3):
            yield from regulator(start, start := f"r{i}")
        yield f"New Line.t{i} bus1={start} bus2=t{i} geometry=three length={TRUNK_KM / sections} units=km"
        phase, before = draw.choice([i % 3 + 1] * 4 + [1]), f"t{i}"
        for j in range(HOMES_PER_LATERAL):
            at = f"{i}_{j}"
            yield f"New Line.l{at} bus1={before}.{phase} bus2=p{at}.{phase} geometry=one length=80 units=m"
            yield f"New Transformer.x{at} xfmrcode=pole buses=[p{at}.{phase} x{at}.1.0 x{at}.0.2]"
            yield f"New Line.s{at} bus1=x{at}.1.2 bus2=h{at}.1.2 linecode=triplex length=50 units=ft"
            size = kw * draw.uniform(0.5, 1.5)
            power = draw.choice([f"kw={size}", f"kva={size}", f"xfkva=25 allocationfactor={size / 25}"])
            yield f"New Load.h{at} phases=2 bus1=h{at}.1.2 kv=0.208 pf=0.95 {power} model={draw.choice([1, 4])}"
            if draw.random() < 0.05:
                yield f"New PVSystem.pv{at} phases=1 bus1=h{at}.1.2 kv=0.24 pmpp=5 kva=5"
            before = f"p{at}"
    for i in (sections // 2, sections - 1):
        yield f"New Capacitor.c{i} bus1=t{i} kv=12.47 kvar=600"
        yield f"New CapControl.c{i} capacitor=c{i} element=Line.t{i} type=kvar on=300 off=-450"
    yield f"New Line.tie bus1=t2 bus2=t{sections} switch=yes enabled=no"
    yield "Set voltagebases=[115 12.47 0.208]\nCalcVoltageBases\nSolve\nExport Voltages\nPlot Profile"


def regulator(start: str, end: str) -> Iterator[str]:
    for phase in (1, 2, 3):
        name = f"{end}_{phase}"
        yield f"New Line.in{name} phases=1 bus1={start}.{phase} bus2=in{name}.{phase} switch=yes"
        yield f"New Transformer.{name} phases=1 buses=[in{name}.{phase} out{name}.{phase}] kvs=[7.2 7.2]"
        yield "~ kvas=[10000 10000] xhl=0.1 %loadloss=0.001"
        yield f"New RegControl.{name} transformer={name} winding=2 vreg=125 band=2 ptratio=60"
        yield f"New Line.out{name} phases=1 bus1=out{name}.{phase} bus2={end}.{phase} switch=yes"


def main(buses: int = 5000) -> None:
    with TemporaryDirectory() as folder:
        master = Path(folder) / "Master.dss"
        master.write_text("\n".join(circuit(buses)), encoding="utf-8")
        start = time.perf_counter()
        n = read_network(master)
    print(f"{len(n.buses):,} buses and {1e3 * n.loads.p_set.sum():,.0f} kW in {time.perf_counter() - start:.1f} s")
    print(*n.meta["import"]["notes"][:2], sep="\n")
    print("n.pf() converges:", bool(n.pf()["converged"].all(axis=None)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
