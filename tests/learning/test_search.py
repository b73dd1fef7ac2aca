from orchestrator.learning.learners.space import Choice, Integers, Reals
from orchestrator.learning.search import Score, search


def tried(space, score, trials, seed=0, first=()):
    seen = []

    def evaluate(proposals):
        seen.extend(proposal.params for proposal in proposals)
        return [score(proposal.params) for proposal in proposals]

    search(space, evaluate, trials, seed, first)
    return seen


def test_the_search_closes_in_on_the_constraint_not_on_the_free_optimum():
    seen = tried({"x": Reals(0, 1)}, lambda p: Score(p["x"], excess=0.6 - p["x"]), trials=48)
    late = sorted(params["x"] for params in seen[24:])
    assert 0.55 < late[len(late) // 2] < 0.75


def test_a_seed_replays_the_search_which_starts_from_the_given_values_that_fit():
    space = {"n": Integers(1, 100, log=True), "kind": Choice(("a", None))}
    first = [{"n": 7, "kind": None, "other": 1}, {"n": 1000, "kind": "a"}]
    runs = [tried(space, lambda p: Score(p["n"]), 10, seed, first) for seed in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2]
    assert len(runs[0]) == 10
    assert runs[0][0] == {"n": 7, "kind": None}
    assert runs[0][1]["n"] <= 100
