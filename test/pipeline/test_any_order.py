"""Whatever happens, in whatever order. `python -m benchmark.any_order` tries many more sequences."""

from hypothesis import HealthCheck, settings

from support.any_order import AnyOrder

TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=120, stateful_step_count=12, suppress_health_check=list(HealthCheck))
