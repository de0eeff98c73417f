"""What the reader makes of each of OpenDSS's classes, properties and options."""

from pypsa_mgplan.io.coverage import Coverage

# These act through the elements that name them.
DATA_CLASSES = (
    "linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata tsdata linespacing "
    "linegeometry xfmrcode dynamicexp"
)
METERS = ("monitor", "energymeter", "sensor")
# The reader names each element of these classes in a note, or refuses it.
UNMODELLED_CLASSES = (
    "isource vccs fault gendispatcher storagecontroller relay recloser fuse swtcontrol upfc upfccontrol espvlcontrol "
    "indmach012 gicsource invcontrol expcontrol gicline gictransformer vsconverter"
)

_ANY = "enabled like basefreq"
_RELIABILITY = "emergamps faultrate pctperm repair seasons ratings"
# Harmonics, dynamics, and what OpenDSS does outside a range of voltage.
_INJECTION = "spectrum class debugtrace vminpu vmaxpu balanced dutystart dynamiceq dynout usermodel userdata"
_UNIT = f"{_ANY} phases bus1 kv conn kw kvar pf kva yearly daily duty"
_INVERTER = (
    f"{_INJECTION} %r %x kvdc kp pitol safevoltage safemode amplimitgain varfollowinverter wattpriority pfpriority "
    "%pminnovars %pminkvarmax kvarmax kvarmaxabs"
)
_INVERTER_REPORTED = {
    "%cutin %cutout": "an inverter runs at any output",
    "model limitcurrent amplimit": "a unit gives its power at any voltage",
}
_DISPATCHED = "a plan dispatches the units"
_WINDINGS = Coverage(
    read=f"{_ANY} phases windings wdg bus conn kv kva tap %r buses conns kvs kvas taps xhl xht xlt xhx xxt x12 x13 x23 "
    "xscarray %loadloss %noloadloss %imag %rs normhkva maxtap mintap numtaps xfmrcode",
    # OpenDSS works out a transformer's NormAmps from its NormHkVA.
    no_effect=f"{_RELIABILITY} normamps emerghkva rneut xneut thermal n m flrise hsrise sub subname ppm_antifloat bank "
    "xrconst leadlag wdgcurrents core rdcohms",
)

# What shapes a conductor reaches us through OpenDSS's own admittance matrix.
COVERAGE = {
    "vsource": Coverage(
        read=f"{_ANY} bus1 bus2 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 z1 z0 "
        "z2 puz1 puz0 puz2 basemva model puzideal sequence",
        no_effect="scantype spectrum",
        reported={"yearly daily duty": "the grid holds one voltage"},
    ),
    "line": Coverage(
        read=f"{_ANY} bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 b1 b0 rmatrix xmatrix cmatrix switch rg xg "
        "rho geometry units spacing wires earthmodel cncables tscables normamps",
        no_effect=f"{_RELIABILITY} linetype",
    ),
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "capacitor": Coverage(
        read=f"{_ANY} bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states normamps",
        no_effect=_RELIABILITY,
    ),
    "reactor": Coverage(
        read=f"{_ANY} bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh "
        "normamps",
        no_effect=_RELIABILITY,
    ),
    "load": Coverage(
        read=f"{_ANY} phases bus1 kv conn kw kvar pf kva xfkva allocationfactor kwh kwhdays cfactor model cvrwatts "
        "cvrvars cvrcurve zipv yearly daily duty growth status",
        no_effect=f"{_INJECTION} rneut xneut vlowpu vminemerg %mean %stddev numcust relweight %seriesrl puxharm xrharm",
        reported={"vminnorm": "the limits of voltage are those of the circuit or the study"},
    ),
    "generator": Coverage(
        read=f"{_UNIT} mva model vpu pvfactor maxkvar minkvar usefuel fuelkwh %fuel %reserve",
        no_effect=f"{_INJECTION} xd xdp xdpp xrdp h d shaftmodel shaftdata refuel",
        reported={"dispmode dispvalue status forceon": _DISPATCHED},
    ),
    "pvsystem": Coverage(
        read=f"{_UNIT} pmpp %pmpp",
        no_effect=_INVERTER,
        reported=_INVERTER_REPORTED
        | {
            "irradiance temperature effcurve p-tcurve tyearly tdaily tduty": "a study's pv profile gives the output",
            "controlmode": "PV alone holds no island",
        },
    ),
    "storage": Coverage(
        read=f"{_UNIT} kwrated %kwrated kwhrated kwhstored %stored %reserve state %effcharge %effdischarge controlmode",
        no_effect=f"{_INVERTER} dynadll dynadata %idlingkvar",
        reported=_INVERTER_REPORTED
        | {
            "%charge %discharge dispmode chargetrigger dischargetrigger timechargetrig": _DISPATCHED,
            "effcurve %idlingkw": "storage loses only what %EffCharge and %EffDischarge say",
        },
    ),
    "regcontrol": Coverage(
        read=f"{_ANY} transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x bus delay maxtapchange "
        "tapnum reversible cogen vlimit ldc_z",
        no_effect="revvreg revband revr revx revthreshold revdelay revneutral rev_z tapdelay inversetime debugtrace "
        "eventlog reset",
        reported={"ptphase": "a control measures the balanced voltage"},
    ),
    "capcontrol": Coverage(
        read=f"{_ANY} element terminal capacitor type ptratio ctratio onsetting offsetting delay delayoff voltoverride "
        "vmax vmin ctphase ptphase vbus pctminkvar controlsignal",
        no_effect="deadtime eventlog usermodel userdata reset",
    ),
}

OPTIONS = Coverage(
    # Those that leave the snapshot are named as not run.
    read="type class element object circuit terminal bus mode number stepsize h hour sec time loadshapeclass year "
    "%growth loadmult frequency basefrequency defaultbasefrequency voltagebases normvminpu normvmaxpu %normal "
    "controlmode cktmodel allocationfactors cfactors numallociterations earthmodel longlinecorrection keeplist "
    "reduceoption keepload zmag allowduplicates datapath",
    no_effect="random editor tolerance maxiterations miniterations maxcontroliter algorithm neglectloady emergvminpu "
    "emergvmaxpu %mean %stddev ldcurve genkw genpf capkvar addtype autobuslist zonelock ueweight lossweight ueregs "
    "lossregs trapezoidal tracecontrol harmonics demandinterval diverbose casename log recorder querylog "
    "overloadreport voltexceptionreport showexport showreports eventlogdefault sampleenergymeters linetypes "
    "markercode nodewidth daisysize markswitches switchmarkercode marktransformers transmarkercode transmarkersize "
    "markcapacitors capmarkercode capmarkersize markregulators regmarkercode regmarkersize markpvsystems pvmarkercode "
    "pvmarkersize markstorage storemarkercode storemarkersize markfuses fusemarkercode fusemarkersize markreclosers "
    "reclosermarkercode reclosermarkersize markrelays relaymarkercode relaymarkersize registryupdate "
    "dssvisualizationtool processtime totaltime steptime numcpus numcores numactors activeactor cpu actorprogress "
    "parallel concatenatereports numanodes",
    reported={
        "genmult": _DISPATCHED,
        "loadmodel": "loads draw constant power",
        "defaultdaily defaultyearly": "a load follows only a shape that it names",
        "pricesignal pricecurve": "a study's grid section gives the prices",
        "seasonrating seasonsignal": "a branch has its normal rating all year",
    },
)
