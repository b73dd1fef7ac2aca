def simulate(g, load):
    return {"flow": load - g}
