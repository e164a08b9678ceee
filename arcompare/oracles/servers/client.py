"""HTTP with bounded concurrency. A request succeeds in the end or ends the run; none is skipped."""

import logging
import re
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx
import tenacity

from arcompare.errors import RunError, first_line
from arcompare.oracles.servers.address import server_root, transport_to

log = logging.getLogger("arcompare")

T = TypeVar("T")
U = TypeVar("U")

BACKOFF = tenacity.wait_exponential(multiplier=0.5, max=30) + tenacity.wait_random(0, 0.1)
TOLD_AT = 2  # the failed attempt that the user hears of; a single one is nothing to tell
LONGEST_WAIT = 600  # seconds; a server that asks for more ends the run, which can be resumed
UNPARSED = re.compile("Failed to parse input at pos|output that does not match the expected")


class Malformed(ValueError):
    """A reply is not what was asked for."""


class Final(RunError):
    def __init__(self, message: str, complaint: str = ""):
        super().__init__(message)
        self.complaint = complaint  # without the address, whose words must not be taken for its


class Refused(Final):
    """The server read the request, and will not do what it asks."""


class Unavailable(Final):
    """The server has no such route or model for this key, or not any more."""


class Unparsed(Final):
    """llama.cpp could not read what its model wrote. Asking until it can would select draws."""


class _Transient(Exception):
    def __init__(self, message: str, wait: float = 0):
        super().__init__(message)
        self.wait = wait


class Client:
    def __init__(self, url: str, key: str | None, concurrency: int, timeout: float, retries: int):
        self.url = server_root(url)
        transport, self.proxy_variable = transport_to(self.url, concurrency)
        self.key, self.concurrency, self.retries = key and key.strip(), concurrency, retries
        self.cancelled = threading.Event()
        self.http = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {self.key}"} if self.key else {},
            timeout=timeout,
            transport=transport,
        )

    def request(self, route: str, body: dict[str, Any] | None, parse: Callable[[Any], T]) -> T:
        """POST the body, or GET. A retry sends the same seed, so faults cannot select draws."""

        def wait(state: tenacity.RetryCallState) -> float:
            fault: Any = state.outcome and state.outcome.exception()
            if state.attempt_number == TOLD_AT:
                log.info(f"{self.url}{route}: {fault}; trying again")
            return max(float(fault.wait), BACKOFF(state))

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_Transient),
            stop=tenacity.stop_after_attempt(self.retries + 1),
            wait=wait,
            sleep=self._sleep,
            reraise=True,
        )
        try:
            return retrying(self._attempt, route, body, parse)
        except _Transient as fault:
            raise self._final(route, f"{fault}, after {self.retries} retries") from None

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """Results in order. One failure, or Ctrl-C, calls off the rest."""
        failures: list[BaseException] = []

        def guarded(item: T) -> U:
            try:
                return function(item)
            except Exception as error:
                failures.append(error)
                self.cancelled.set()
                raise

        pool = ThreadPoolExecutor(self.concurrency)
        try:
            return list(pool.map(guarded, items))
        except Exception:
            pool.shutdown(cancel_futures=True)  # once all have ended, the client is usable again
            self.cancelled.clear()
            raise failures[0] from None
        except KeyboardInterrupt:
            self.cancelled.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _attempt(self, route: str, body: dict[str, Any] | None, parse: Callable[[Any], T]) -> T:
        if self.cancelled.is_set():
            raise self._final(route, "called off")
        try:
            reply = self.http.request("GET" if body is None else "POST", route, json=body)
        except httpx.RequestError as error:
            raise _Transient(f"{type(error).__name__}: {self._scrub(str(error))}") from None
        if not reply.is_success:
            fault = f"HTTP {reply.status_code}: {self._scrub(_complaint(reply))}"
            if reply.status_code == 401 and not self.key:
                fault += "; no key was sent, so set api_key_env to the variable that holds it"
            if reply.status_code in (400, 422):
                raise self._final(route, fault, Refused)
            if reply.status_code == 500 and UNPARSED.search(fault):
                fault += "; older builds of llama.cpp fail so on a broken character, so upgrade it"
                raise self._final(route, fault, Unparsed)
            no_quota = reply.status_code == 429 and "insufficient_quota" in reply.text
            passing = reply.status_code in (408, 429) or reply.is_server_error
            if not passing or no_quota or (wait := _retry_after(reply)) > LONGEST_WAIT:
                raise self._final(route, fault, Unavailable)
            raise _Transient(fault, wait)
        try:
            return parse(reply.json())
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise _Transient(f"a malformed reply ({self._scrub(repr(error))})") from None

    def _sleep(self, seconds: float) -> None:
        self.cancelled.wait(seconds)

    def _scrub(self, text: str) -> str:
        """Servers and proxies may echo the key back."""
        text = text.replace(self.key, "[key]") if self.key else text
        return first_line(Exception(" ".join(text.split()) or "no detail"))

    def _final(self, route: str, fault: str, kind: type[Final] = Final) -> RunError:
        way = f", through the proxy in {self.proxy_variable}," if self.proxy_variable else ""
        return kind(f"{self.url}{route}{way} failed with {fault}", fault)


def _complaint(reply: httpx.Response) -> str:
    """The message of an error in OpenAI's form, or else the whole reply."""
    try:
        return str(reply.json()["error"]["message"])
    except (ValueError, LookupError, TypeError):
        return reply.text


def _retry_after(reply: httpx.Response) -> float:
    value = reply.headers.get("Retry-After", "0")
    try:
        if value.replace(".", "", 1).isdecimal():
            return float(value)
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError):
        return 0
