import randjax
from randjax.testing import parametrize_with_checks


@parametrize_with_checks(
    {
        "chain": randjax.chain("halton_search", "adaptive_matyas"),
        "restart": randjax.restart("nelder_mead"),
        "replicate": randjax.replicate("adaptive_matyas"),
    }
)
def test_conformance(check):
    check()
