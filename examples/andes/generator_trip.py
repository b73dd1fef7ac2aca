"""ANDES on its IEEE 14-bus case: the generator at bus 2 trips, and the others' governors answer."""

import andes

BASE_MW, NOMINAL_HZ, TRIP_S, STOP_S = 100, 60, 0.1, 4.0
TRIPPED = "GENROU_2"

andes.config_logger(stream_level=50, file=False)
CASE = andes.get_case("ieee14/ieee14_full.xlsx")


def simulate(gen_2_mw, gen_3_mw, gen_6_mw, gen_8_mw, load_share, inertia_share):
    grid = andes.load(CASE, setup=False, no_output=True, default_config=True)
    for unit, mw in zip((2, 3, 4, 5), (gen_2_mw, gen_3_mw, gen_6_mw, gen_8_mw), strict=True):
        grid.PV.p0.v[grid.PV.idx2uid(unit)] = mw / BASE_MW
    for values, share in (
        (grid.PQ.p0.v, load_share),
        (grid.PQ.q0.v, load_share),
        (grid.GENROU.M.v, inertia_share),
    ):
        values[:] = [share * value for value in values]
    grid.add("Toggle", {"model": "SynGen", "dev": TRIPPED, "t": TRIP_S})
    grid.setup()
    if not grid.PFlow.run():
        return {"survived": False}
    gen_1_mw = BASE_MW * grid.Slack.p.v[0]
    grid.TDS.config.tf, grid.TDS.config.no_tqdm = STOP_S, 1
    grid.TDS.config.criteria = 0  # it would take the tripped machine's angle for a loss of step
    if not grid.TDS.run():
        return {"survived": False, "gen_1_mw": gen_1_mw}
    speeds = grid.dae.ts.x[:, grid.GENROU.omega.a].min(axis=0)
    machines = zip(grid.GENROU.idx.v, grid.GENROU.bus.v, speeds, strict=True)
    return {
        "survived": True,
        "gen_1_mw": gen_1_mw,
        "nadir_hz": {
            f"bus_{bus}": NOMINAL_HZ * pu for name, bus, pu in machines if name != TRIPPED
        },
        "lowest_voltage_pu": grid.dae.ts.y[:, grid.Bus.v.a].min(axis=0),
    }
