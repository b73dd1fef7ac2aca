import numpy as np


def simulate(kw, load, error=0.0):
    coupling = np.array([[1.0, -0.6, 0.3], [-0.5, 0.9, 0.4], [0.2, 0.3, 0.8]])
    return {"rise": (coupling @ kw - load + error).tolist()}
