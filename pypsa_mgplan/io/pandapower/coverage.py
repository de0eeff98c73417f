"""What the reader makes of each table and column of a pandapower net."""

import pandas as pd

from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.coverage import UNKNOWN, Coverage
from pypsa_mgplan.io.pandapower.tables import Net

REFUSED_TABLES = (
    "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
# Elements that become a load at their solved power, with the columns of bus and result for each end.
STAND_INS = {
    **dict.fromkeys(("ward", "xward", "svc", "ssc"), (("bus", "p_mw", "q_mvar"),)),
    "dcline": (("from_bus", "p_from_mw", "q_from_mvar"), ("to_bus", "p_to_mw", "q_to_mvar")),
}
# These describe the net, or act through a column of another table.
PASSIVE_TABLES = ("measurement", "group", "substation", "loadcases", "bus_geodata", "line_geodata", "output_writer")

# SimBench's labels are among them.
_LABELS = "type zone std_type geo geodata coords description subnet voltLvl substation phys_type"
_INJECTION = "name bus in_service p_mw q_mvar scaling"
_BY_PHASE = "name bus in_service scaling p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"
_LIMITS = "sn_mva min_p_mw max_p_mw min_q_mvar max_q_mvar controllable"
_CAPABILITY = {"reactive_capability_curve": "a unit has one reactive limit at any output"}
_CURVE = "id_q_capability_characteristic curve_style"
_UNIT_PROFILE = {"profile": "a study's profiles drive the units"}
# All that shapes a transformer reaches us through pandapower's own model of it.
_TAPS = (
    "tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos tap_changer_type "
    "tap_dependency_table id_characteristic_table pfe_kw i0_percent max_loading_percent"
)
_AUTOMATIC_TAP = {"autoTap": "only a controller moves a tap"}
_TAP_LABELS = "autoTapSide autoTapSetp vector_group"

# Short-circuit data and the zero sequence have no effect on a balanced power flow.
COVERAGE = {
    "bus": Coverage(read="name vn_kv in_service min_vm_pu max_vm_pu", no_effect=_LABELS),
    "load": Coverage(
        read=f"{_INJECTION} profile const_z_percent const_i_percent const_z_p_percent const_i_p_percent "
        "const_z_q_percent const_i_q_percent",
        no_effect=f"{_LABELS} sn_mva min_p_mw max_p_mw min_q_mvar max_q_mvar",
        reported={"controllable": "a plan serves a load at its p_mw"},
    ),
    "asymmetric_load": Coverage(read=_BY_PHASE, no_effect=f"{_LABELS} sn_mva sn_a_mva sn_b_mva sn_c_mva"),
    "motor": Coverage(
        read="name bus in_service scaling pn_mech_mw loading_percent cos_phi efficiency_percent",
        no_effect=f"{_LABELS} cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "sgen": Coverage(
        read=f"{_INJECTION} {_LIMITS}",
        no_effect=f"{_LABELS} {_CURVE} current_source k rx generator_type max_ik_ka kappa lrc_pu",
        reported=_CAPABILITY | _UNIT_PROFILE,
    ),
    "asymmetric_sgen": Coverage(
        read=f"{_BY_PHASE} sn_mva", no_effect=f"{_LABELS} current_source sn_a_mva sn_b_mva sn_c_mva"
    ),
    "gen": Coverage(
        read=f"{_INJECTION} {_LIMITS} vm_pu slack min_vm_pu max_vm_pu",
        no_effect=f"{_LABELS} {_CURVE} slack_weight vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo",
        reported=_CAPABILITY | _UNIT_PROFILE,
    ),
    "storage": Coverage(
        read=f"{_INJECTION} {_LIMITS} soc_percent min_e_mwh max_e_mwh efficiency_percent "
        "self-discharge_percent_per_day",
        no_effect=_LABELS,
        reported=_UNIT_PROFILE,
    ),
    "ext_grid": Coverage(
        read="name bus in_service vm_pu va_degree min_p_mw max_p_mw",
        no_effect=f"{_LABELS} slack_weight s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max r0x0_min x0x_min",
        reported={
            "min_q_mvar max_q_mvar": "the grid gives any reactive power",
            "controllable": "the grid holds its vm_pu",
        },
    ),
    "shunt": Coverage(
        read="name bus in_service p_mw q_mvar vn_kv step max_step step_dependency_table id_characteristic_table",
        no_effect=_LABELS,
    ),
    "switch": Coverage(read="name bus element et closed z_ohm in_ka", no_effect=_LABELS),
    "line": Coverage(
        read="name from_bus to_bus in_service length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df "
        "parallel max_loading_percent",
        no_effect=f"{_LABELS} r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree alpha "
        "wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius "
        "reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity "
        "r_theta_kelvin_per_mw mc_joule_per_m_k",
        reported={"temperature_degree_celsius tdpf": "a line has its resistance at 20 °C"},
    ),
    "trafo": Coverage(
        read=f"{_TAPS} name hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent shift_degree "
        "parallel df tap2_side tap2_neutral tap2_min tap2_max tap2_step_percent tap2_step_degree tap2_pos "
        "tap2_changer_type leakage_resistance_ratio_hv leakage_reactance_ratio_hv",
        no_effect=f"{_LABELS} {_TAP_LABELS} vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial pt_percent "
        "oltc xn_ohm rn_ohm power_station_unit",
        reported=_AUTOMATIC_TAP,
    ),
    "trafo3w": Coverage(
        read=f"{_TAPS} name hv_bus mv_bus lv_bus in_service sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv "
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent shift_mv_degree "
        "shift_lv_degree tap_at_star_point",
        no_effect=f"{_LABELS} {_TAP_LABELS} vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent "
        "vkr0_mv_percent vkr0_lv_percent",
        reported=_AUTOMATIC_TAP,
    ),
    "impedance": Coverage(
        read="name from_bus to_bus in_service sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        no_effect=f"{_LABELS} rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "poly_cost": Coverage(
        read="element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
        no_effect="redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
        reported={"cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2": "reactive power is free"},
    ),
    "pwl_cost": Coverage(read="element et power_type points"),
    "controller": Coverage(read="object in_service level", no_effect="name order initial_run recycle"),
}


def report_unused(net: Net, assembly: Assembly) -> None:
    """Name each column that holds something and is not honoured, and each table that is not known."""
    for kind, table in net.tables.items():
        if not isinstance(table, pd.DataFrame) or table.empty or not is_input(kind):
            continue
        if kind in COVERAGE:
            for column in table:
                if (instead := COVERAGE[kind].remark(column)) and table[column].dropna().map(_is_set).any():
                    assembly.remark(f"Not used, because {instead}: {{}}.", f"{kind}.{column}")
        elif kind not in (*REFUSED_TABLES, *STAND_INS, *PASSIVE_TABLES) and "characteristic" not in kind:
            assembly.remark(f"Not used, because {UNKNOWN}: {{}}.", kind)


def is_input(kind: str) -> bool:
    return not kind.startswith(("_", "res_"))


def _is_set(cell: object) -> bool:
    return not pd.api.types.is_scalar(cell) or bool(cell)
