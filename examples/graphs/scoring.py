"""A scoring graph, and a workflow that invokes it."""

from wakeline import Graph, Route, Workflow, context_value

decision = Graph("decision")


@decision.node()
async def size_risk(amount: float) -> float:
    return min(amount / 1000, 1)


@decision.node()
async def history_risk(orders: int = 0) -> float:
    return 1 / (1 + orders)


@decision.node(needs=[size_risk, history_risk], routes=["approve", "reject"])
def decide(size_risk: float, history_risk: float) -> Route:
    risk = round(size_risk * history_risk, 2)
    return Route("approve" if risk < 0.5 else "reject", risk)


@decision.node(needs=[decide])
def approve(decide: float) -> dict[str, float]:
    return {"risk": decide}


@decision.node(needs=[decide])
def reject(decide: float) -> str:
    return f"the risk is {decide}"


loan = Workflow("loan")
loan.add("score", invokes=decision)


@loan.task(needs="score", when=context_value("approve", "exists"))
def pay_out(amount: float) -> dict[str, float]:
    return {"paid": amount}
