"""A model whose size competition is a sum of 2K products: python benchmarks/many_inputs.py K > plants.toml"""

import sys

MODEL = """\
[parameters]
b = 3.0

[populations.plants]
max_age = 12
growth.size = "0.5 * (2 - size) / (1 + crowding)"
mortality = "0.2 + 0.3 * crowding"
births = [{{ state.size = 0.1, fecundity = "b * size^2 if size >= 0.8 else 0" }}]
initial.birth_rate = 0.1
{integrals}

[define]
crowding = "plants + {crowding}"
"""
# The rightmost eigenvalue. Wave k has the weight 2^-k, so further waves move it by less than that.
LEADING = -0.38175402 + 1.69799355j


def model_text(waves: int) -> str:
    """The model file. Each wave brings two integrals, and every one of them acts on growth and mortality."""
    numbers = range(1, waves + 1)
    integrals = (f'integrals.C{k} = "cos({k} * size)"\nintegrals.S{k} = "sin({k} * size)"' for k in numbers)
    crowding = (f"(cos({k} * size) * C{k} + sin({k} * size) * S{k}) / {2**k}" for k in numbers)
    return MODEL.format(integrals="\n".join(integrals), crowding=" + ".join(crowding))


if __name__ == "__main__":
    print(model_text(int(sys.argv[1])), end="")
