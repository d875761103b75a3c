"""The model that a load job describes, as far as that needs no data: its terms, its grids and its inputs."""

from weakl.chain.shared_refits import obstacle_to_sharing
from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.chain.tables import ChainTables
from weakl.data.features import downstream, refuse_late_inputs, upstream
from weakl.errors import InputError, suggest
from weakl.fitting.inputs import job_features, term_uses, wanted_columns
from weakl.fitting.spaces import lead_free_tables, online_space, term_space, with_by_kinds
from weakl.job.schema import Job, Refits


class JobModel:
    """Building one refuses every slip that the job alone shows.

    `spaces` has each form's terms and grid, and `online` those of the drifts. `form_inputs` are what each form reads.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.layout, self.features = job, job.layout(), job_features(job)
        self.online_table: Refits | None = job.combination or job.online
        self.online_name = "combination" if job.combination else "online"
        self.experts = tuple(job.combination.experts) if job.combination else ()
        self.tables = ChainTables(**{name: getattr(job, name) for name in ChainTables.model_fields})
        self.spaces = {MAIN: term_space(job, job.terms, "terms")}
        if tables := lead_free_tables(job, self.spaces[MAIN][0], self.features, self.layout):
            self.spaces[LEAD_FREE] = term_space(job, tables, "terms")
        self.online = self.online_table and online_space(self.online_table, self.spaces[MAIN][0], self.online_name)
        self._check_chain_tables()
        self._find_inputs()

    @property
    def obstacle_to_sharing(self) -> str | None:
        """Why its sites cannot be fitted as cohorts, if they cannot."""
        if self.experts:
            return "a combination has no terms to share"
        if self.layout.site_columns:
            return "`split_by` names columns"
        by_site = {self.layout.target, *downstream(self.features, [self.layout.target])}
        if self.job.data.forecasts or any(source.issued for source in self.job.data.joined):
            for name in by_site.intersection(self.features):
                if upstream(self.features, [name]) - {*self.features, self.layout.target}:
                    return f"the feature `{name}` reads both past load and the weather"
        for space, _ in self.spaces.values():
            guessed = {term.name: "numeric" for term in space.members if term.by in by_site and not term.by_kind}
            for term in with_by_kinds(space, guessed).members:  # type: ignore[arg-type]
                if obstacle := obstacle_to_sharing(term, by_site):
                    return f"the term `{term.name}` {obstacle}"
        return None

    def _check_chain_tables(self) -> None:
        job, terms = self.job, [term.name for term in self.spaces[MAIN][0].members] or list(self.experts)
        for name in job.kalman.terms if job.kalman else ():
            if name not in terms:
                raise InputError(f"kalman.terms: there is no term `{name}`. {suggest(name, terms)}")
        present = {"adapted": True, "kalman": job.kalman is not None, LEAD_FREE: LEAD_FREE in self.spaces}
        for name in (job.blend and job.blend.of) or ():
            if not present[name]:
                raise InputError(f"blend.of: the job has no [{name}]. Add that table, or leave it out of the blend.")
        past_load = {self.layout.target, *downstream(self.features, [self.layout.target])}
        for name in past_load.intersection(job.intervals.inputs if job.intervals else ()):
            raise InputError(
                f"intervals.inputs: `{name}` follows from the load, which the size reads anyway. Remove it."
            )

    def _find_inputs(self) -> None:
        job, features = self.job, self.features
        by_form = {form: term_uses(space, "terms") for form, (space, _) in self.spaces.items()}
        numeric = {name for _, names in by_form.values() for name in names} | set(self.experts)
        uses = {form: keys for form, (keys, _) in by_form.items()}
        uses[MAIN] |= dict.fromkeys(self.experts, "combination.experts")
        if job.kalman:
            uses[MAIN] = dict.fromkeys(job.kalman.inputs, "kalman") | uses[MAIN]
            numeric |= set(job.kalman.columns)
        self.form_inputs = {form: list(keys)[::-1] for form, keys in uses.items()}
        known = dict.fromkeys(job.intervals.hard_days if job.intervals else (), "intervals.hard_days")
        known |= dict.fromkeys(job.intervals.inputs if job.intervals else (), "intervals.inputs")
        others = dict.fromkeys(job.evaluation.without, "evaluation.without")
        others |= dict.fromkeys([*job.data.forecasts, *job.data.forecasts.values()], "data.forecasts")
        others |= dict.fromkeys((job.screening and job.screening.columns) or (), "screening.columns")
        numeric |= {*known, *others}
        for name, key in others.items():
            if name in features and key != "evaluation.without":
                raise InputError(f"{key}: `{name}` is a feature. Name a column of the data.")
        known |= uses.get(LEAD_FREE, {}) | uses[MAIN]
        for name, key in known.items():
            refuse_late_inputs([name], features, self.layout, key)
        self.wanted = wanted_columns(job, self.layout, others | known, numeric)
        self.read_by_chain = upstream(features, [*known, *job.data.forecasts.values()])
        """The columns and features that the forecasts depend on."""
        self.cyclic = {
            name for space, _ in self.spaces.values() for term in space.members for name in getattr(term, "periods", ())
        }
