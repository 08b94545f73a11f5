import covflow
from covflow import cubic_splines
from tests.manual.samples import points
from tests.reduce.inference.test_bao_fits import noisy, template


def prepare():
    def spline(s, first, second):
        return cubic_splines(s, 36.0, 156.0, 15)

    return {
        "counts": noisy(100),
        "template": template,
        "galaxies": points(500, 750),
        "pair_basis": covflow.PairBasis(spline, size=15, s=(36, 156)),
    }
