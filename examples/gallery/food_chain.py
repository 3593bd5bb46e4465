"""Hastings & Powell (1991), in their unit of time. Values were not checked against the paper."""

import matplotlib.pyplot as plt

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, parameter, positive


class FoodChain(AbstractFlow):
    variables = ("plant", "grazer", "predator")
    b1: Scalar = parameter(3.0, positive)  # how soon a grazer is sated

    def derivative(self, t, densities):
        x, y, z = densities
        grazed, killed = 5 * x * y / (1 + self.b1 * x), 0.1 * y * z / (1 + 2 * y)
        return [x * (1 - x) - grazed, grazed - killed - 0.4 * y, killed - 0.01 * z]


runs = jc.simulate(FoodChain(), 4000, start=[0.8, 0.2, 9], burn_in=1000, per_year=4)
ax = plt.axes(projection="3d", xlabel="Plant", ylabel="Grazer", zlabel="Predator")
ax.plot(runs["plant"], runs["grazer"], runs["predator"], linewidth=0.4)
plt.savefig("food_chain.png")
