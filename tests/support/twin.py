"""The dynamics and kin probabilities written the slow, obvious way, one number at a time."""

from math import exp

import numpy as np


def capped(u):
    return u if u <= 0.9 else 0.9 + 0.08 * (1 - exp(-12.5 * (u - 0.9)))


def history(problem, stock):
    """Numbers [year, season, age], rates, and each fleet's catch in tonnes."""
    frame, inputs, settings = problem.frame, problem.inputs, problem.settings
    years, ages, m = len(frame.years), len(frame.ages), stock.mortality
    n = np.ones(ages)
    for a in range(1, ages):
        n[a] = n[a - 1] * exp(-m[a - 1])
    n[-1] /= 1 - exp(-m[-1])
    n *= stock.scalars["B0"] / (n @ stock.output[0])
    numbers, rates = np.zeros((2, years + 1, 2, ages))
    tonnes = {name: np.zeros(years) for name in inputs.catch}
    for y in range(years):
        for s in (0, 1):
            numbers[y, s], u = n, {}
            for name in (name for name in inputs.catch if settings.season(name) == s):
                catch, w = inputs.catch[name][y], frame.weight[name][y]
                if name in inputs.removed_ages:
                    shares = inputs.removed_ages[name][y]
                    u[name] = catch * shares / (shares @ w) / n
                else:
                    curve = stock.selectivity[name][y]
                    u[name] = catch * curve / (np.sum(n * curve * w) + 1e-6)
            for a in range(ages):
                total = sum(own[a] for own in u.values())
                rates[y, s, a] = capped(total)
                for name in (name for name in u if total > 0):
                    share = u[name][a] / total
                    tonnes[name][y] += share * rates[y, s, a] * n[a] * frame.weight[name][y, a]
            n = n * (1 - rates[y, s]) * np.exp(-m / 2)
        n = np.array([stock.numbers[y + 1, 0], *n[:-2], n[-2] + n[-1]])
    numbers[-1, 0] = n
    return numbers, rates[:-1], tonnes


def half_siblings(stock, earlier, later):
    oldest, total = len(stock.mortality) - 1, 0.0
    for age in range(oldest + 1):
        chance = stock.numbers[earlier, age] * stock.output[earlier, age] / stock.tro[earlier]
        for year in range(earlier, later):
            now = min(age + year - earlier, oldest)
            first, second = (season.rate[year, now] for season in stock.seasons)
            chance *= exp(-stock.mortality[now]) * (1 - first) * (1 - second)
        total += chance * stock.output[later, min(age + later - earlier, oldest)]
    return 4 * total / stock.tro[later]
