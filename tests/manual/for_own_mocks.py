from tests.manual.samples import write_survey


def prepare():
    for mock in range(12):
        write_survey(f"mocks/{mock}.fits", 1000, mock)
    write_survey("randoms/0.fits", 12_000, 99)
