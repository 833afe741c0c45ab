"""Sentences that the terminal and the report have in common."""


def misfit_text(misfits: dict[str, dict[str, float]]) -> str:
    """For the summary of an `InnovationWatch`."""
    names = "; ".join(
        f"{name}, for {each['share']:.0%} of the run and up to {each['ratio']:.1f} times as large"
        for name, each in misfits.items()
    )
    return (
        f"Innovations that did not fit their sensor's noise: {names}. The model, or its noise, "
        "is wrong there, or a disturbance lasted."
    )
