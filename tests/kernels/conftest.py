import pytest


@pytest.fixture(scope="module", params=["llvm", "plain"])
def both_kernels(request):
    """Run a test with each version. A fall from the LLVM to the plain code warns, and so fails."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PLEASS_PLAIN_KERNELS", "1" if request.param == "plain" else "0")
        yield
