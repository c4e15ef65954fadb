def untimed(result):
    """The history of a result without its seconds, which differ from run to run."""
    return {name: values for name, values in result.history.items() if name != "seconds"}
