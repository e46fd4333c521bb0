"""The algebra of the paper's appendix and of its section 3.3, checked by sympy for symbolic N, m and b.

A check is True only if sympy reduces a difference to zero. Each takes the formula on trial as an
argument, so a misprint goes through the very same steps. The symbol x stands for the ratio of energies, R.
"""

from .._extras import needs

with needs("notebooks"):
    import sympy as sp

N, m, snr, x, y, u, p = sp.symbols("N m snr x y u p", positive=True)
b = sp.Symbol("b", real=True)
k = sp.Symbol("k", integer=True, nonnegative=True)

INTEGRAND = sp.exp(-(N + m - b) * y) * (sp.exp(y) - 1) ** (N / 2 - b)  #: of A_m(N, b), over y > 0
ALPHA = (N + m - b + 1) / (N / 2 - b + 1)  #: A_m(N, b) / A_m(N, b - 1)
BASE_CASE = 2 / (N + 2 * m)  #: A_m(N, N/2)
CLOSED_FORM = sp.gamma(N / 2 - b + 1) * sp.gamma(N / 2 + m) / sp.gamma(N + m - b + 1)  #: A_m(N, b)
MOMENT = sp.gamma(N) * sp.gamma(N / 2 + m) / (sp.gamma(N / 2) * sp.gamma(N + m))  #: E0 (1 + R)^-m
F_DENSITY = sp.gamma(N) / sp.gamma(N / 2) ** 2 * x ** (N / 2 - 1) / (1 + x) ** N  #: of R under H0 (section 2.3)
F_DENSITY_H1 = F_DENSITY.subs(x, x / (1 + snr)) / (1 + snr)  #: a spin scales R by 1 + snr
FISHER_LLR = N / 2 * sp.log(1 + snr) + N * sp.log(1 + x) - N * sp.log(1 + snr + x)  #: section 2.4.3
#: Drift and variance of the energy statistic, per sample (section 3.3).
BROWNIAN = {
    "H0": (snr / (2 * (1 + snr)) - sp.log(1 + snr) / 2, snr**2 / (2 * (1 + snr) ** 2)),
    "H1": (snr / 2 - sp.log(1 + snr) / 2, snr**2 / 2),
}
PRINTED_NUMERATOR = 2 / N  #: the paper's misprint for `BASE_CASE`, in the product form
PRINTED_H1_VARIANCE = 1 / (2 * (1 + snr) ** 2)  #: its misprint for snr² / 2


def _zero(expression: sp.Expr) -> bool:
    return bool(sp.simplify(sp.gammasimp(expression)) == 0)


def _same(left: sp.Expr, right: sp.Expr) -> bool:
    """Equality of two positive products, by their logarithms."""
    return _zero(sp.expand(sp.expand_log(sp.log(sp.factor(left / right)), force=True)))


def integration_by_parts(alpha: sp.Expr = ALPHA) -> bool:
    """The integrand at b, less `alpha` times that at b - 1, is the derivative of the paper's product f·g."""
    product = INTEGRAND.subs(b, b - 1) / (N / 2 - b + 1)
    difference = sp.diff(product, y) - INTEGRAND + alpha * INTEGRAND.subs(b, b - 1)
    return _zero(sp.expand(difference / INTEGRAND).subs(y, sp.log(1 + x)))


def boundary_terms_vanish() -> bool:
    """f·g is zero at both ends, whenever p = N/2 - b + 1 is positive."""
    product = INTEGRAND.subs(b, N / 2 - p)
    tame = sp.exp(-(N / 2 + m) * y) * (1 - sp.exp(-y)) ** p
    ends = tame.subs(y, 0), sp.limit(tame.subs(sp.exp(-y), u).subs(y, -sp.log(u)), u, 0)
    return _same(product.subs(y, sp.log(1 + x)), tame.subs(y, sp.log(1 + x))) and ends == (0, 0)


def recursion(alpha: sp.Expr = ALPHA) -> bool:
    """A_m(N, b) = `alpha` · A_m(N, b - 1)."""
    return integration_by_parts(alpha) and boundary_terms_vanish()


def base_case(value: sp.Expr = BASE_CASE) -> bool:
    """A_m(N, N/2) = `value`, by direct integration."""
    return _zero(sp.integrate(INTEGRAND.subs(b, N / 2), (y, 0, sp.oo)) - value)


def product_form(numerator: sp.Expr = BASE_CASE) -> bool:
    """A_m(N, N/2 - k) = `numerator` / (the product of k alphas), for any whole k."""
    j = sp.Symbol("j", integer=True, positive=True)
    alphas = sp.product(sp.simplify(ALPHA.subs(b, N / 2 - j + 1)), (j, 1, k)).rewrite(sp.gamma)
    return _zero(numerator / alphas / CLOSED_FORM.subs(b, N / 2 - k) - 1)


def _over_x(integrand: sp.Expr) -> sp.Expr:
    """∫ over x > 0. The condition that sympy attaches is convergence, which positive symbols ensure."""
    return sp.integrate(sp.powsimp(integrand), (x, 0, sp.oo), meijerg=True, conds="none")


def closed_form(value: sp.Expr = CLOSED_FORM) -> bool:
    """The gamma form `value` equals the integral itself, so for odd N too, and it obeys the recursion."""
    direct = _over_x(sp.simplify(INTEGRAND.subs(b, N / 2 + 1 - p).subs(y, sp.log(1 + x))) / (1 + x))
    return _zero(direct / value.subs(b, N / 2 + 1 - p) - 1) and _zero(value / value.subs(b, b - 1) - ALPHA)


def moments(value: sp.Expr = MOMENT) -> bool:
    """E0 (1 + R)^-m = `value`; and E0 R^k (1 + R)^-(m+k) is the term of which the series under H1 is made."""
    mixed = sp.gamma(N) / sp.gamma(N / 2) ** 2 * CLOSED_FORM.subs(b, 1 - p)
    if not _zero(_over_x(F_DENSITY / (1 + x) ** m) / value - 1):
        return False
    return _zero(_over_x(F_DENSITY * x**p / (1 + x) ** (m + p)) / mixed - 1)


def brownian(hypothesis: str, variance: sp.Expr | None = None) -> bool:
    """One step of the energy statistic has the drift and variance in `BROWNIAN`, by integration over a Gaussian.

    `hypothesis` is "H0" or "H1". A `variance` that is given is tried in place of the listed one.
    """
    drift, claimed = BROWNIAN[hypothesis]
    step = snr / (2 * (1 + snr)) * {"H0": 1, "H1": 1 + snr}[hypothesis] * x**2 - sp.log(1 + snr) / 2
    density = sp.sqrt(2 / sp.pi) * sp.exp(-(x**2) / 2)
    powers = {j: sp.integrate(x**j * density, (x, 0, sp.oo)) for j in (0, 2, 4)}
    mean, spread = (
        sum(sp.expand(f).coeff(x, j) * moment for j, moment in powers.items()) for f in (step, (step - drift) ** 2)
    )
    return _zero(mean - drift) and _zero(spread - (claimed if variance is None else variance))


def log_density_ratio(llr: sp.Expr = FISHER_LLR) -> bool:
    """`llr` is the log of the density of R under H1 over that under H0."""
    return _same(sp.exp(llr), F_DENSITY_H1 / F_DENSITY)


def means_are_opposite(llr: sp.Expr = FISHER_LLR) -> bool:
    """E1 Λ = -E0 Λ for Λ = `llr`: the map R → (1 + snr) / R takes H0's density to H1's, and negates Λ."""
    mirror = (1 + snr) / x
    same_law = _same(F_DENSITY.subs(x, mirror) * -sp.diff(mirror, x), F_DENSITY_H1)
    return log_density_ratio(llr) and same_law and _zero(sp.exp(sp.expand((llr + llr.subs(x, mirror)) / N)) - 1)


def hypergeometric_mean(top: tuple = (1, 1, N / 2 + 1), bottom: tuple = (2, N + 1)) -> bool:
    """E0 log(1 + snr / (1 + R)) and snr/2 · 3F2(`top`; `bottom`; -snr) have the same power series.

    That proves them equal for snr < 1. Both are analytic in snr, so equality holds beyond, but that
    step is not sympy's: the tests check it numerically.
    """
    from_moments = snr / (k + 1) * MOMENT.subs(m, k + 1)
    rising = sp.prod(sp.rf(a, k) for a in top) / sp.prod(sp.rf(a, k) for a in bottom)
    return _zero((snr / 2 * rising / sp.factorial(k)).rewrite(sp.gamma) / from_moments - 1)
