"""Which noise a recording has, and which model gave each of its modes."""

from koopower.answers.records import Estimation
from koopower.data.dataset import Dataset
from koopower.estimation.balance import circulates
from koopower.estimation.records import Finding, Spectrum
from koopower.spectrum.modes import Mode, Verdict

SUSTAINING = 0.25  # of the kicks' variance that would keep a mode at a steady spread
LEAST_KICKS = 1e-4


def estimation(spectrum: Spectrum, modes: list[Mode], dataset: Dataset) -> Estimation | None:
    """Return None for a simulator, whose noise is known. Ready-made pairs cannot tell what drives them."""
    if dataset.whole is None:
        return None
    trusted = {j: spectrum.findings[j] for j in range(1, len(modes)) if modes[j].trusted}
    driven = [
        j for j, finding in trusted.items() if dataset.whole.shift and not dataset.incomplete and _is_driven(finding)
    ]
    return Estimation(
        sensor_noise=spectrum.sensor_noise,
        driving_noise=trusted[driven[0]].mixing if driven else None,
        driven=driven,
        linear=[j for j, finding in trusted.items() if finding.linear],
        network=[j for j, finding in trusted.items() if not finding.linear],
        whole_record=[j for j, finding in trusted.items() if finding.estimate.coherent],
        looks_reversible=bool(driven) and _could_be_reversible(spectrum, modes, dataset),
    )


def _could_be_reversible(spectrum: Spectrum, modes: list[Mode], dataset: Dataset) -> bool:
    """Whether detailed balance was not assumed, but could have been."""
    if spectrum.reversible or dataset.schema.delays > 1 or dataset.schema.inputs or dataset.whole is None:
        return False
    cycles = any(mode.verdict == Verdict.RESOLVED and mode.oscillates for mode in modes)
    return not cycles and not circulates(spectrum.functions, dataset.whole)


def _is_driven(finding: Finding) -> bool:
    sustaining = 1 - abs(finding.estimate.value) ** 2
    return (
        finding.estimate.sound
        and not finding.chaotic
        and finding.mixing**2 > max(LEAST_KICKS**2, SUSTAINING * sustaining)
    )
