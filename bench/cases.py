"""What the suites share."""


def cases(tiny, quick, full=None):
    """Give a benchmark its ``case`` arguments for each size. ``full`` defaults to ``quick``."""

    def attach(function):
        function.cases = {"tiny": tiny, "quick": quick, "full": quick if full is None else full}
        return function

    return attach


def describe(n, p, cv, name=""):
    return f"{'leave-one-out' if cv == 'loo' else f'{cv}-fold'}, {name}{name and ' '}{n:,} x {p:,}"


def work(n, p, count, models):
    """The multiply-adds that the form of a result needs for so many one-response models."""

    def needed(result):
        if result.method == "covariance":  # X'X, then each model's orthogonalisation.
            return n * p * p / 2 + models * count**2 * p + n * p * count
        if result.method == "kernel":
            return n * n * p / 2 + models * count * n * (n + count)
        return models * count * n * 2 * (min(n, p) + count)

    return needed
