"""What an agent does with each message but a step. The same logic runs on and off the wire."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome, certified
from agents.control.kinds import make_law
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for, refusal
from agents.control.pi import CascadedPi
from agents.controller import ControlLaw, Controller
from agents.design.exact.passivity_index import with_passivity_index
from agents.design.given import judge
from agents.design.overrides import DesignOverride, controller_given_to, needs_limiter
from agents.folder import Folder
from agents.log_text import describe_message, describe_summary, is_routine
from agents.margin_summary import summarise_margins
from protocol.errors import PeerError
from protocol.messages import (
    RESERVE_REVISION,
    REVISION,
    SITE_REVISION,
    Briefing,
    Decision,
    Message,
    Proposal,
    Setpoint,
    Start,
    Verdict,
)
from protocol.verdicts import explain

# The revision of the protocol that brought each, of those that any plant server may be due.
_VERDICT_KEYS = {
    "reserve": RESERVE_REVISION,
    "workable_measuring": SITE_REVISION,
    "obstacle": SITE_REVISION,
}


def kept(briefing: Briefing, held: Controller | None) -> Outcome | None:
    """Return the outcome of keeping the controller `held`, or None if the unit must design.

    A gain is kept if it is certified for this briefing. Any other controller is its owner's, and is
    kept whether it is certified or not.
    """
    if held is None:
        return None
    if not isinstance(held, CertifiedGain):
        judged = judge(briefing, held)
        return replace(judged, verdict=judged.verdict.model_copy(update={"reused": True}))
    outcome = certified(briefing, held, reused=True)
    return with_passivity_index(briefing, outcome) if outcome else None


class Agent:
    """One incarnation of one unit's agent. Whoever owns it steps its `law`.

    `decide` answers a briefing, given the controller that the agent holds or has saved. `install`
    makes the law that runs a controller, and `choose_limiter` the limiter for a current limit.
    `override` is what its owner asks of the design, which `decide` follows too.
    """

    def __init__(
        self,
        folder: Folder,
        decide: Callable[[Briefing, Controller | None], Outcome],
        install: Callable[[Briefing, Controller, Limiter | None], ControlLaw] = make_law,
        choose_limiter: Callable[[Briefing], Limiter | None] = limiter_for,
        override: DesignOverride | None = None,
    ) -> None:
        self.folder = folder
        self.law: ControlLaw | None = None
        self.server_revision = REVISION  # an earlier plant server refuses a verdict's later keys
        self._decide = decide
        self._install = install
        self._choose_limiter = choose_limiter
        self._override = override
        self._briefing: Briefing | None = None  # with the links of the last committed change
        self._limiter: Limiter | None = None
        self._controller: Controller | None = None
        self._not_started: list[Controller] = []  # those installed since the last start
        self._offer: tuple[Briefing, Outcome] | None = None  # its answer to the last proposal

    def record(self, direction: str, message: Message, text: str | None = None) -> None:
        """Log a message that was "sent" or "received", unless it is routine."""
        if not is_routine(message):
            entry = {direction: message.model_dump()}
            self.folder.log(message.kind, text or describe_message(message), **entry)

    def handle(self, message: Message) -> Verdict | None:
        """Act on a message that the state machine has let through, and return any answer."""
        self.record("received", message)
        if isinstance(message, Briefing):
            return self._brief(message)
        if not isinstance(message, Start | Setpoint | Proposal | Decision):
            return None
        if self._briefing is None or self.law is None:
            raise PeerError(f"{message.kind} came although this agent holds no certificate")
        match message:
            case Start():
                self._start(self.law, message)
            case Setpoint():
                self._require_lengths(message.target.reference, message.target.feedforward)
                self.law.set_target(message.target)
            case Proposal():
                return self._consider(self._briefing, message)
            case Decision() if message.commit and self._offer is not None:
                self._adopt(*self._offer)
        return None

    def _require_lengths(self, x: list[float], u: list[float]) -> None:
        assert self._briefing is not None
        n, m, _ = self._briefing.model.shape
        if (len(x), len(u)) != (n, m):
            raise PeerError("a vector does not have the length that the briefing gave")

    def _start(self, law: ControlLaw, start: Start) -> None:
        self._require_lengths(start.target.reference, start.target.feedforward)
        self._require_lengths(start.x, start.u or start.target.feedforward)
        law.set_clock(start.step)
        law.start(start.x, start.u, start.target)
        for controller in self._not_started:
            self.folder.record_take_over(start.step, controller)
        self._not_started.clear()

    def _brief(self, briefing: Briefing) -> Verdict:
        self._briefing = briefing
        refused = None
        if needs_limiter(briefing, self._override):
            self._limiter = self._choose_limiter(briefing)
            refused = refusal(briefing) if self._limiter is None else None
        outcome = refused or self._decide(briefing, self._saved(briefing))
        if outcome.controller is not None:
            self._adopt(briefing, outcome)
        return self._answer(briefing, outcome)

    def _saved(self, briefing: Briefing) -> Controller | None:
        """Return the controller that an earlier incarnation saved, if this one would run it too."""
        saved, given = self.folder.saved(briefing), controller_given_to(briefing, self._override)
        if isinstance(saved, CascadedPi):  # with its certificate, which saves a search
            return saved if isinstance(given, CascadedPi) and saved.is_that_of(briefing) else None
        if given is None:
            return saved if isinstance(saved, CertifiedGain) else None
        return given if saved and saved.kind == given.kind else None

    def _consider(self, briefing: Briefing, proposal: Proposal) -> Verdict:
        try:
            briefing.check_neighbours(proposal.neighbours)
        except ValueError as error:
            raise PeerError(str(error)) from None
        proposed = briefing.model_copy(update={"neighbours": proposal.neighbours})
        outcome = self._decide(proposed, self._controller)
        self._offer = proposed, outcome
        return self._answer(proposed, outcome)

    def _answer(self, briefing: Briefing, outcome: Outcome) -> Verdict:
        too_new = [key for key, since in _VERDICT_KEYS.items() if since > self.server_revision]
        verdict = outcome.verdict.model_copy(update=dict.fromkeys(too_new))
        text = explain(verdict, briefing)
        if verdict.status != "uncertified":
            how = "kept the controller that I had" if verdict.reused else "solved my SDP"
            if not isinstance(outcome.controller, CertifiedGain | None):
                how = "checked the controller that I was given"
            text = f"{how}: {text}"
        self.record("sent", verdict, text)
        return verdict

    def _adopt(self, briefing: Briefing, outcome: Outcome) -> None:
        """Put the outcome's controller to work with the briefing's links, and save it."""
        controller, verdict = outcome.controller, outcome.verdict
        if controller is None:
            raise PeerError("told to go ahead with a change that this agent cannot certify")
        if self.law and self._controller and self._controller.kind == controller.kind:
            self.law.configure(briefing, controller)
        else:
            self.law = self._install(briefing, controller, self._limiter)
            self.law.set_target(briefing.target)
        if self._controller is None or not verdict.reused:
            self._not_started.append(controller)
        self._briefing = briefing
        self._controller = controller
        self.folder.retire(unless=controller if verdict.reused else None)
        notes = {"status": verdict.status, "capacity": verdict.capacity, "margin": outcome.margin}
        self.folder.save(briefing, controller, self._limiter, **notes)
        self._log_design(briefing, controller)

    def _log_design(self, briefing: Briefing, controller: Controller) -> None:
        if (model := controller.linear_model()) is not None:
            margins = summarise_margins(briefing, model)
            warning = f". WARNING: they are thin: {margins.thin}" if margins.thin else ""
            text = f"my margins: {margins.text}{warning}"
            self.folder.log("design", text, margins=margins.figures)
        if isinstance(controller, CertifiedGain) and not controller.optimal:
            self.folder.log("design", "the cost could not be minimised; took a certified gain")

    def log_failure(self, step: int) -> str | None:
        """If its law has failed, log the traceback and return the cause in one line."""
        if self.law is None or self.law.failure is None:
            return None
        cause = self.law.failure.strip().splitlines()[-1]
        text = f"step {step}: my controller failed: {cause}"
        self.folder.log("error", text, step=step, traceback=self.law.failure)
        return cause

    def summarise(self, step: int, signals: Mapping[str, Sequence[float]]) -> None:
        """Log a step's signals, which have their keys on the wire, and the law's figures."""
        figures = self.law.figures() if self.law else {}
        peers = self._briefing.peers if self._briefing else []
        text = describe_summary(step, signals, figures, peers)
        vectors = {key: list(vector) for key, vector in signals.items()}
        self.folder.log("summary", text, step=step, **vectors, **figures)
