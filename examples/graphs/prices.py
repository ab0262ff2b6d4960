"""A reactor that watches a price, and starts a workflow when the price jumps."""

from statistics import mean

from wakeline import Accumulator, Graph, Reactor, Workflow

alert = Workflow("alert", output="notify")


@alert.task
def notify(price: float, usual: float) -> str:
    return f"the price is {price}, and was about {usual}"


prices = Reactor("prices", [Accumulator.state("price", 20)], inputs="sequential")
watch = Graph("watch", reactor=prices)


@watch.node(starts=alert)
def jump(price: list[float]) -> dict[str, float] | None:
    *earlier, latest = price
    if not earlier:
        return None
    average = mean(earlier)
    if abs(latest - average) > 0.1 * average:
        return {"price": latest, "usual": average}
    return None  # No run is started.
