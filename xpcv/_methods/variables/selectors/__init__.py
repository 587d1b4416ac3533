"""The selectors, a file each. They use nothing but ``Trials``, so any can serve as an example."""
