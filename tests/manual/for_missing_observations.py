import covflow
from tests.manual.samples import points


def prepare():
    return {"parent": points(400, (30, 30, 1000)), "bins": covflow.Bins(s=[1, 10, 30])}
