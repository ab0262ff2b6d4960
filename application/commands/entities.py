"""The commands to entities. A process without an entity's class has a worker give them."""

from ...domain.entities.requests import Request, check_entity_key, check_type_name, entity_stream
from ...domain.entities.state import FoldedEntity
from ...domain.errors import InputError, NotFoundError, Refuse, WaitTimeoutError
from ...domain.ids import check_key
from ...domain.values import Json, JsonObject
from ...domain.wording import listing, quote, suggestion
from ..code.entities import WORKFLOW_PREFIX, EntityCode
from ..commit.shared_streams import SharedStreams
from ..entities.decisions import EntityDecisions
from ..payloads import PayloadValidator
from ..queries.entities import EntityQueries
from ..queries.runs import RunQueries
from ..queries.staffing import Staffing
from ..queries.streams import StreamQueries
from ..retrying import retry_forever
from .start_options import StartOptions
from .starts import StartCommands, new_run_id

_SECONDS_FOR_A_WORKER = 30.0
_BEFORE_OTHER_WORK = StartOptions(priority=100)


class EntityCommands:
    """A worker gets a command as a run of the type's own workflow, whose result is the answer."""

    def __init__(
        self,
        shared: SharedStreams,
        decisions: EntityDecisions,
        payloads: PayloadValidator,
        starts: StartCommands,
        staffing: Staffing,
        entities: EntityQueries,
        runs: RunQueries,
        streams: StreamQueries,
    ) -> None:
        self._shared = shared
        self._decisions = decisions
        self._payloads = payloads
        self._starts = starts
        self._staffing = staffing
        self._entities = entities
        self._runs = runs
        self._streams = streams

    def learn(self, *types: EntityCode) -> None:
        """Take on some classes, so that their commands and timers need no worker."""
        self._decisions.learn(*types)

    async def call(self, code: EntityCode, request: Request, actor: str) -> Json:
        """Return the reply to a command, or raise `Refuse` or `InputError`."""
        return await self._decisions.perform(code, request, actor)

    async def call_as_worker(self, code: EntityCode, request: Request, actor: str) -> Json:
        """Do the same through any outage."""
        return await retry_forever(self._decisions.perform, code, request, actor, True)

    async def call_by_name(
        self,
        type_name: str,
        key: str,
        command: str,
        arguments: object,
        actor: str,
        request_id: str | None = None,
    ) -> Json:
        """Do the same for a caller that may not have the class."""
        check_key(request_id)
        values = self._payloads.mapping({} if arguments is None else arguments, "the arguments")
        request = Request(
            check_type_name(type_name), check_entity_key(key), command, values, request_id
        )
        return await self.send(request, actor, _SECONDS_FOR_A_WORKER)

    async def send(self, request: Request, actor: str, seconds: float) -> Json:
        """Give a command here or, within so many seconds, through a worker.

        Raise `NotFoundError` if none has the command, and `WaitTimeoutError` if none answers.
        """
        if code := self._decisions.code_for(request):
            request = request._replace(arguments=code.sealed(request, self._payloads.max_bytes))
            return await self._decisions.perform(code, request, actor)
        workflow = WORKFLOW_PREFIX + request.type
        schema = await self._schema_of_served(workflow, request)
        arguments = self._payloads.seal_fields(schema, request.arguments)
        # The worker may be interrupted, so even a command with no id needs one.
        request = request._replace(arguments=arguments, id=request.id or new_run_id())
        started = await self._starts.start_unwrapped(
            workflow, request._asdict(), actor, _BEFORE_OTHER_WORK
        )
        try:
            answer = (await self._runs.wait(started.run, seconds)).output
        except WaitTimeoutError:
            answer = None
        if answer is None:
            raise WaitTimeoutError(
                f"no worker has answered, and the command may still take effect. Its key is "
                f'{request.id}, and "wakeline why {started.run.id}" says more.'
            )
        if "refusal" in answer:
            raise Refuse(*answer["refusal"])
        if "invalid" in answer:
            raise InputError(answer["invalid"])
        return answer["reply"]

    async def answer(self, code: EntityCode, run: str, fields: JsonObject) -> JsonObject:
        """Give the command that a run has brought, in the name of whoever started that."""
        start = await retry_forever(self._streams.event_at, run, 1)
        assert start
        try:
            request = Request(**fields)._replace(type=code.name)
            check_entity_key(request.key)
        except TypeError:
            return {"invalid": 'that is no command. Use "wakeline entities send".'}
        try:
            reply = await self.call_as_worker(code, request, start.actor)
        except Refuse as refusal:
            return {"refusal": [refusal.code, refusal.message]}
        except InputError as error:
            return {"invalid": str(error)}
        return {"reply": reply}

    async def resume(self, type_name: str, key: str | None, actor: str) -> list[str]:
        """Let a paused entity go on, or with no key all of a type. Return their keys."""
        if key is None:
            keys = [one.key async for one in self._entities.scan(type_name) if one.paused]
        else:
            keys = [key] if (await self._entities.state(type_name, key)).paused else []
        for one in keys:
            await self.resume_stream(entity_stream(type_name, one), actor)
        return keys

    async def resume_stream(self, stream: str, actor: str) -> None:
        """Do the same for the entity that has a stream."""

        def resume(state: FoldedEntity) -> None:
            state.entity.resume()

        await self._shared.change(stream, resume, actor)

    async def _schema_of_served(self, workflow: str, request: Request) -> JsonObject:
        if not any(workflow in info.workflows for info, _ in await self._staffing.workers()):
            known = [one.name for one in await self._entities.types()]
            hint = "" if request.type in known else suggestion(request.type, known)
            raise NotFoundError(
                f"no live worker has the entity {quote(request.type)}."
                + (hint or ' Give its file to "wakeline worker" or "wakeline serve".')
            )
        commands = (await self._entities.type(request.type)).commands
        if request.command not in commands:
            hint = suggestion(request.command, commands) or f" It has {listing(commands)}."
            raise NotFoundError(f"{request.type} has no command {quote(request.command)}.{hint}")
        schema: JsonObject = commands[request.command]["schema"]
        return schema
