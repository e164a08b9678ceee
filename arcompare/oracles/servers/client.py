"""HTTP with bounded concurrency, through the proxy that the environment sets for the server.

A request succeeds in the end or ends the run; none is skipped.
"""

import ipaddress
import logging
import re
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.request import getproxies

import httpx
import tenacity

from arcompare.errors import InputError, RunError, first_line

log = logging.getLogger("arcompare")

T = TypeVar("T")
U = TypeVar("U")

BACKOFF = tenacity.wait_exponential(multiplier=0.5, max=30) + tenacity.wait_random(0, 0.1)
TOLD_AT = 2  # the failed attempt that the user hears of; a single one is nothing to tell
LONGEST_WAIT = 600  # seconds; a server that asks for more ends the run, which can be resumed
UNPARSED = re.compile("Failed to parse input at pos|output that does not match the expected")

PASTED_ROUTE = re.compile(r"(/v1(/models|/completions|/chat/completions)?|/completion)$")


class Malformed(ValueError):
    """A reply is not what was asked for."""


class RequestFailed(RunError):
    def __init__(self, message: str, complaint: str = ""):
        super().__init__(message)
        self.complaint = complaint  # without the address, whose words must not be taken for its


class Refused(RequestFailed):
    """The server read the request, and will not do what it asks."""


class Unavailable(RequestFailed):
    """The server has no such route or model for this key, or not any more."""


class Unparsed(RequestFailed):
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
            raise self._failed(route, f"{fault}, after {self.retries} retries") from None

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
            raise self._failed(route, "called off")
        try:
            reply = self.http.request("GET" if body is None else "POST", route, json=body)
        except httpx.RequestError as error:
            raise _Transient(f"{type(error).__name__}: {self._scrub(str(error))}") from None
        if not reply.is_success:
            fault = f"HTTP {reply.status_code}: {self._scrub(_complaint(reply))}"
            if reply.status_code == 401 and not self.key:
                fault += "; no key was sent, so set api_key_env to the variable that holds it"
            if reply.status_code in (400, 422):
                raise self._failed(route, fault, Refused)
            if reply.status_code == 500 and UNPARSED.search(fault):
                fault += "; older builds of llama.cpp fail so on a broken character, so upgrade it"
                raise self._failed(route, fault, Unparsed)
            no_quota = reply.status_code == 429 and "insufficient_quota" in reply.text
            passing = reply.status_code in (408, 429) or reply.is_server_error
            if not passing or no_quota or (wait := _retry_after(reply)) > LONGEST_WAIT:
                raise self._failed(route, fault, Unavailable)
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

    def _failed(
        self, route: str, fault: str, kind: type[RequestFailed] = RequestFailed
    ) -> RunError:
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


def server_root(url: str) -> str:
    """The URL without the route that may have been pasted with it."""
    root = PASTED_ROUTE.sub("", url.rstrip("/"))
    if fault := _fault_of_url(root):
        raise InputError(f"{fault}; it must look like http://host:port")
    return root


def transport_to(url: str, connections: int) -> tuple[httpx.HTTPTransport, str | None]:
    """A pool of connections, and the name of the variable whose proxy it goes through.

    A proxy's URL is never quoted, since it may hold a password.
    """
    variable, proxy = proxy_for(url) or (None, None)
    way_out = f"change {variable}, or add {httpx.URL(url).host} to NO_PROXY"
    if proxy and _fault_of_url(proxy):
        raise InputError(f"{variable} is not a URL; {way_out}")
    try:
        limits = httpx.Limits(max_connections=connections)
        return httpx.HTTPTransport(proxy=proxy, limits=limits), variable
    except ImportError:
        raise InputError(
            f"{variable} is a SOCKS proxy; run pip install 'httpx[socks]', {way_out}"
        ) from None
    except ValueError:
        raise InputError(f"{variable} is not an http, https or socks5 proxy; {way_out}") from None
    except OSError as error:
        raise InputError(
            f"the certificates cannot be read ({first_line(error)}); check SSL_CERT_FILE"
        ) from None


def proxy_for(url: str) -> tuple[str, str] | None:
    """The variable that applies, and its proxy. No proxy could reach this machine's loopback."""
    address, proxies = httpx.URL(url), getproxies()
    exceptions = proxies.get("no", "").lower().split(",")
    if _is_this_machine(address.host) or any(_covers(entry, address) for entry in exceptions):
        return None
    for scheme in (address.scheme, "all"):
        if proxy := proxies.get(scheme):
            return f"{scheme.upper()}_PROXY", proxy if "://" in proxy else f"http://{proxy}"
    return None


def _fault_of_url(url: str) -> str | None:
    try:
        address = httpx.URL(url)
        address.raw_host.decode().encode("idna")  # as the resolver will
    except (httpx.InvalidURL, UnicodeError) as error:
        return first_line(error)
    if not address.host:
        return "it has no host"
    if address.port is not None and not 0 < address.port < 2**16:
        return f"there is no port {address.port}"
    return None


def _is_this_machine(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".endswith(".localhost")
    return address.is_loopback or address.is_unspecified  # servers print 0.0.0.0 as their own


def _covers(entry: str, address: httpx.URL) -> bool:
    """Whether an entry of NO_PROXY is `*`, a range that holds the host, the host or its domain."""
    name = entry.strip().removeprefix(f"{address.scheme}://")
    try:
        return ipaddress.ip_address(address.host) in ipaddress.ip_network(name, strict=False)
    except ValueError:
        domain = "." + name.lstrip("*.")
        spellings = f".{address.host}", f".{address.netloc.decode()}"
        return name == "*" or (domain != "." and any(x.endswith(domain) for x in spellings))
