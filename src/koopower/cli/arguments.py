"""The words of ``koopower train``, sorted into Hydra's flags and its overrides."""

from dataclasses import dataclass

from koopower.cli.overrides import forgiving

SWEEP_FLAGS = ("-m", "--multirun")
CONFIG_FLAGS = ("-cd", "--config-dir", "-cn", "--config-name", "-cp", "--config-path")
SEARCH_PATH = "hydra.searchpath="
HYDRA_RECORDS = "hydra.output_subdir=.hydra"  # koopower writes them there anyway, but only once the folder is its own


@dataclass(frozen=True)
class Arguments:
    """``config_flags`` say where the config files are, as in -cd my_conf. ``others`` are overrides, or --cfg job."""

    sweeps: bool
    config_flags: list[str]
    others: list[str]

    @classmethod
    def of(cls, words: list[str]) -> "Arguments":
        config_flags, others = [], []
        remaining = iter(word for word in words if word not in SWEEP_FLAGS)
        for word in remaining:
            if word in CONFIG_FLAGS:
                config_flags += [word, next(remaining, "")]
            elif word.partition("=")[0] in CONFIG_FLAGS:
                config_flags.append(word)
            elif word != HYDRA_RECORDS:
                others.append(forgiving(word))
        return cls(any(word in SWEEP_FLAGS for word in words), config_flags, others)

    def for_hydra(self, *added: str) -> list[str]:
        """Put the flags first, since Hydra takes overrides only in one unbroken run."""
        sweep_flag = ["--multirun"] if self.sweeps else []
        return [*sweep_flag, *self.config_flags, *self.others, *added]

    @property
    def config_words(self) -> list[str]:
        """What a command needs, beside a job's overrides, to find the same config files."""
        return self.config_flags + [word for word in self.others if word.lstrip("+").startswith(SEARCH_PATH)]

    @property
    def settings(self) -> list[str]:
        """The overrides of the job, without those of Hydra itself."""
        return [word for word in self.others if not word.lstrip("+").startswith("hydra.")]

    @property
    def resumes(self) -> bool:
        return any(word.startswith("resume=") and word != "resume=null" for word in self.others)
