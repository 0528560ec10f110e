"""Settings for both the tests and the doctests."""


def pytest_configure(config):
    # pytest imports the classes that pyproject.toml's filters name before coverage starts. Every
    # line that runs when the package is imported would then count as missed.
    config.addinivalue_line("filterwarnings", "error::pleass_dask.errors.DataWarning")
