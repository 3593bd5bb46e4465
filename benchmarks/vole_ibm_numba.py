"""The full vole model as a plain Numba loop, with a record for each vole: the baseline.

It shares no code with `VoleIBM`, so their agreement also checks both. It is tuned as one would by
hand: compact records, the dead swapped out, chances worked out once for each patch and week, and
a cheap random number generator.
"""

import math
from typing import Any

import numpy as np
from numba import njit

PATCHES, CAPACITY = 6, 640
PATCH, FEMALE, AGE, MATURE, OLD, ROLE, MOTHER = range(7)  # of a vole's record, padded to 8 bytes
DOMINANT, NO_ROLE = 2, 3  # roles 0 and 1 are the breeders' slots
FILLED, LEFT, WAIT = range(3)  # columns of a role's record
Array = np.ndarray
compiled = njit(fastmath=True, error_model="numpy")


@compiled
def uniform(rng: Array) -> float:
    """SplitMix64, which is several times quicker than Numba's own `np.random.random`."""
    z = rng[0] = rng[0] + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@compiled
def remove(voles: Array, size: int, i: int, roles: Array) -> int:
    if voles[i, ROLE] != NO_ROLE:
        roles[voles[i, PATCH], voles[i, ROLE], FILLED] = 0
    for column in range(8):
        voles[i, column] = voles[size - 1, column]
    return size - 1


@compiled
def appoint(p: Any, voles: Array, i: int, role: int, roles: Array) -> None:
    patch = voles[i, PATCH]
    voles[i, ROLE] = role
    roles[patch, role, FILLED] = 1
    if role != DOMINANT:
        roles[patch, role, LEFT] = min(max(np.random.poisson(p.litters), 1), 5)
        roles[patch, role, WAIT] = 0


@compiled
def disperse(
    p: Any, rng: Array, voles: Array, size: int, roles: Array, turnover: Array, pool: Array
) -> int:
    count, adults = np.zeros(PATCHES, np.int32), np.zeros((PATCHES, 2), np.int32)
    for i in range(size):
        count[voles[i, PATCH]] += 1
        adults[voles[i, PATCH], voles[i, FEMALE]] += voles[i, AGE] >= 5
    chance, width = np.empty((PATCHES, 2, 2)), p.emigration_noise
    spread = math.expm1(width)
    for patch in range(PATCHES):
        log_count = math.log(max(count[patch], 1))
        for s in range(2):
            for t in range(2):
                logit = p.emigration_intercept + p.emigration_sex * s + p.emigration_stage * t
                logit += p.emigration_sex_stage * s * t + p.emigration_density * log_count
                logit += (p.emigration_density_stage * t + p.emigration_density_sex * s) * log_count
                chance[patch, s, t] = math.log1p(spread / (1 + math.exp(-logit))) / width
    i = waiting = 0
    while i < size:
        if voles[i, AGE] >= 3 and voles[i, ROLE] >= DOMINANT:
            leaves = chance[voles[i, PATCH], voles[i, FEMALE], int(voles[i, AGE] >= 5)]
            draw = uniform(rng)
            if draw < leaves * (1 - p.dispersal_survival):
                turnover[voles[i, PATCH]] |= voles[i, ROLE] == DOMINANT
                size = remove(voles, size, i, roles)
                continue
            if draw < leaves:
                pool[waiting] = i
                waiting += 1
        i += 1
    for patch in range(PATCHES):
        for female in range(2):
            if adults[patch, female]:
                continue
            seen, chosen = 0, 0
            for place in range(waiting):
                if voles[pool[place], FEMALE] == female and voles[pool[place], PATCH] != patch:
                    seen += 1
                    if uniform(rng) * seen < 1:
                        chosen = place
            if seen:
                i, waiting = pool[chosen], waiting - 1
                pool[chosen] = pool[waiting]
                if voles[i, ROLE] == DOMINANT:
                    turnover[voles[i, PATCH]] = True
                    roles[voles[i, PATCH], DOMINANT, FILLED] = 0
                voles[i, PATCH], voles[i, AGE], voles[i, MATURE] = patch, max(voles[i, AGE], 5), 1
                appoint(p, voles, i, 0 if female else DOMINANT, roles)
    return size


@compiled
def breed(p: Any, rng: Array, voles: Array, size: int, roles: Array, pool: Array) -> int:
    for patch in range(PATCHES):
        for role in range(3):
            if roles[patch, role, FILLED]:
                continue
            seen = 0
            for i in range(size):
                free = voles[i, PATCH] == patch and voles[i, MATURE] and voles[i, ROLE] == NO_ROLE
                if free and voles[i, FEMALE] == (role != DOMINANT):
                    pool[seen] = i
                    seen += 1
            if seen:
                appoint(p, voles, pool[int(uniform(rng) * seen)], role, roles)
        overlap = 50 * roles[patch, 0, FILLED] * roles[patch, 1, FILLED]
        for slot in range(2):
            mother = roles[patch, slot]
            if mother[FILLED] and mother[LEFT] > 0 and mother[WAIT] == 0:
                log_size = p.litter_intercept + p.litter_sociality * overlap
                litter = min(6, int(math.exp(log_size + p.litter_noise * uniform(rng)) + 0.5))
                if size + litter > CAPACITY:
                    raise OverflowError("The enclosure holds more voles than CAPACITY.")
                for i in range(size, size + litter):
                    voles[i, PATCH], voles[i, FEMALE] = patch, uniform(rng) < 0.5
                    voles[i, AGE] = voles[i, MATURE] = voles[i, OLD] = 0
                    voles[i, ROLE], voles[i, MOTHER] = NO_ROLE, slot
                size += litter
                mother[LEFT] -= 1
                mother[WAIT] = 3
    return size


@compiled
def survive_and_age(
    p: Any, rng: Array, voles: Array, size: int, roles: Array, turnover: Array, week: int
) -> int:
    for patch in range(PATCHES):
        if roles[patch, DOMINANT, FILLED] and uniform(rng) >= p.ssum:
            roles[patch, DOMINANT, FILLED], turnover[patch] = 0, True
        for slot in range(2):
            survival = p.breeder_survival if turnover[patch] else p.ssum
            if roles[patch, slot, FILLED] and uniform(rng) >= survival:
                roles[patch, slot, FILLED] = 0
            roles[patch, slot, WAIT] = max(0, roles[patch, slot, WAIT] - 1)
    i = 0
    while i < size:
        patch = voles[i, PATCH]
        if voles[i, ROLE] != NO_ROLE:
            lives = roles[patch, voles[i, ROLE], FILLED] == 1
        elif voles[i, AGE] < 3:
            survival = p.weanling_survival if turnover[patch] else p.ssum
            lives = roles[patch, voles[i, MOTHER], FILLED] == 1 and uniform(rng) < survival
        else:
            lives = uniform(rng) < p.ssum
        if not lives:
            size = remove(voles, size, i, roles)
            continue
        voles[i, AGE] += 1
        if voles[i, AGE] == 5:
            voles[i, MATURE] = uniform(rng) < (39 - week) / 22
        i += 1
    return size


@compiled
def hunt(
    p: Any, rng: Array, voles: Array, size: int, roles: Array, predators: float
) -> tuple[int, float]:
    density = 2.0 * size
    if density <= p.Ncrit:
        return size, max(p.predator_minimum, predators * math.exp(p.predator_decline))
    growth = p.predator_growth * (1 - p.Q * predators / density)
    predators = max(p.predator_minimum, predators * math.exp(growth))
    pressure = p.predator_consumption * predators / (density + p.half_saturation)
    kills = int(math.exp(min(pressure, 30.0)) / 2 + 0.5)
    for _ in range(kills if kills < size else size - math.ceil(p.Ncrit / 2)):
        size = remove(voles, size, int(uniform(rng) * size), roles)
    return size, predators


@compiled
def winter(p: Any, rng: Array, voles: Array, size: int, roles: Array) -> int:
    count, survival = np.zeros(PATCHES, np.int32), np.empty(PATCHES)
    for i in range(size - 1, -1, -1):
        if voles[i, OLD]:
            size = remove(voles, size, i, roles)
        else:
            count[voles[i, PATCH]] += 1
    for _ in range(25):
        for patch in range(PATCHES):
            survival[patch] = math.exp(
                p.winter_growth / 25 * (1 - count[patch] / p.winter_capacity)
            )
        for i in range(size - 1, -1, -1):
            patch = voles[i, PATCH]
            if survival[patch] < 1 and uniform(rng) >= survival[patch]:
                count[patch] -= 1
                size = remove(voles, size, i, roles)
    for i in range(size):
        voles[i, AGE], voles[i, MATURE], voles[i, OLD] = 30, 1, 1
        if voles[i, ROLE] == DOMINANT:
            voles[i, ROLE] = NO_ROLE
    roles[:, DOMINANT, FILLED] = 0
    roles[:, :, WAIT] = 0
    return size


@compiled
def censuses(p: Any, runs: int, years: int, seed: int) -> Array:
    """Each run's autumn densities. `p` is a named tuple of the parameters of `VoleIBM`."""
    np.random.seed(seed)
    density, rng = np.zeros((runs, years)), np.full(1, seed, np.uint64)
    voles, pool = np.zeros((CAPACITY, 8), np.uint8), np.zeros(CAPACITY, np.int32)
    turnover = np.zeros(PATCHES, np.bool_)
    for run in range(runs):
        roles, size, predators = np.zeros((PATCHES, 3, 3), np.int32), 8, 1.0
        for i in range(size):
            voles[i] = np.array([i // 4, i % 2, 30, 1, 1, NO_ROLE, 0, 0])
        for year in range(years):
            for week in range(17, 44):
                turnover[:] = False
                size = disperse(p, rng, voles, size, roles, turnover, pool)
                size = breed(p, rng, voles, size, roles, pool)
                size = survive_and_age(p, rng, voles, size, roles, turnover, week)
            if year >= 4:
                size, predators = hunt(p, rng, voles, size, roles, predators)
            density[run, year] = 2 * size
            size = winter(p, rng, voles, size, roles)
            if size == 0:
                break
    return density
