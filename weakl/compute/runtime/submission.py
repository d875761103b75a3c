"""Ray's Jobs API: start a prepared folder as a job, follow it, and stop it."""

import contextlib
import hashlib
import http.client
import json
import logging
import os
import secrets
import shlex
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from weakl.compute.runtime.connection import CONNECT_SECONDS, TOKEN_ADVICE, client_environment, environment, find_token
from weakl.compute.runtime.engine import DASK_SCHEMES
from weakl.errors import InputError, RunError
from weakl.storage.uri import has_secrets, redact

UPLOAD_LIMIT_BYTES = 100 * 2**20
POLL_SECONDS = 0.5
LOST_CONTACT_SECONDS = 60
WORK = "weakl-work"


class Cluster:
    """The jobs of one run folder or one morning, `out`, on the cluster whose dashboard is at `address`."""

    def __init__(self, address: str, out: str) -> None:
        if has_secrets(address):  # Messages show the address, and the note of a submission keeps it.
            raise InputError(f"--address {redact(address)} holds credentials. Take them out. {TOKEN_ADVICE}")
        if address.startswith(DASK_SCHEMES):
            raise InputError(f"{address} is a Dask scheduler, which takes no submissions. Use `weakl run --address`.")
        if not address.startswith(("http://", "https://")):
            raise InputError(f"--address must be the URL of Ray's Jobs API, such as http://HOST:8265, not {address}.")
        self.address = address.rstrip("/")
        # A submission's id can be used once, so the run is known by its folder.
        self._prefix = f"weakl-{hashlib.sha256(out.rstrip('/').encode()).hexdigest()[:10]}-"
        headers = _token_headers()
        if not self._is_admitted(headers):
            # A cluster without tokens refuses every one, such as that of another cluster in ~/.ray.
            if not (headers and self._is_admitted({})):
                raise InputError(f"{self.address} refused the token, or needs one. {TOKEN_ADVICE}")
            headers = {}
        with environment(client_environment() | {"RAY_AUTH_MODE": "token" if headers else "disabled"}):
            from ray.job_submission import JobSubmissionClient

            logging.getLogger("ray").setLevel(logging.ERROR)
            logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
            self._client: Any = JobSubmissionClient(self.address, headers=headers)

    def already_running(self, work: str) -> str | None:
        """The job that is doing this very `work`, if any. One that is doing other work there is refused."""
        for job in self.running():
            if (self._client.get_job_info(job).metadata or {}).get(WORK) != work:
                raise InputError(
                    f"the job {job} is already running on this folder, with other settings or data. "
                    "Wait for it, or pass --stop, and then submit this one."
                )
            return job
        return None

    def submit(self, folder: Path, arguments: Sequence[str], work: str) -> str:
        """`work` stands for all that decides the job's results."""
        command = shlex.join(["python", "-m", "weakl", *arguments])
        try:
            # Ray would leave out the user's files that lie under a folder such as `venv`.
            with environment({"RAY_OVERRIDE_RUNTIME_ENV_DEFAULT_EXCLUDES": ""}):
                return self._client.submit_job(
                    entrypoint=command,
                    submission_id=self._prefix + secrets.token_hex(4),
                    runtime_env={"working_dir": str(folder)},
                    metadata={WORK: work},
                )
        except (RuntimeError, OSError) as error:
            raise RunError(f"{self.address} did not take the job: {str(error).strip().splitlines()[-1]}") from None

    def running(self) -> list[str]:
        jobs = (job for job in self._client.list_jobs() if (job.submission_id or "").startswith(self._prefix))
        return [job.submission_id for job in jobs if not job.status.is_terminal()]

    def stop(self) -> list[str]:
        stopped = self.running()
        for job in stopped:
            self._client.stop_job(job)
            self.follow(job, lambda text: None)
        return stopped

    def follow(self, job: str, write: Callable[[str], object]) -> int:
        """Pass on the job's log until it ends, and return its exit status."""
        shown, heard = 0, time.monotonic()
        while True:
            try:
                info, log = self._client.get_job_info(job), self._client.get_job_logs(job)
            except (RuntimeError, OSError):
                if time.monotonic() - heard > LOST_CONTACT_SECONDS:
                    raise RunError(f"lost contact with {self.address}. The job {job} may still be running.") from None
            else:
                write(log[shown:])
                shown, heard = len(log), time.monotonic()
                if info.status.is_terminal():
                    if info.status != "SUCCEEDED" and info.driver_exit_code not in (1, 2, 3):
                        write(f"The job ended as {info.status}: {(info.message or '').splitlines()[0]}\n")
                    return (
                        0
                        if info.status == "SUCCEEDED"
                        else info.driver_exit_code
                        if info.driver_exit_code in (2, 3)
                        else 1
                    )
            time.sleep(POLL_SECONDS)

    def _is_admitted(self, headers: dict[str, str]) -> bool:
        """Ray's client has no time limit, and its errors do not tell these two cases apart."""
        try:
            _ask(f"{self.address}/api/version", headers)
        except urllib.error.HTTPError as error:
            if error.code in (401, 403):
                return False
            raise InputError(f"{self.address} is not Ray's Jobs API (HTTP {error.code}). Check --address.") from None
        except ValueError:  # Its text would show the token.
            raise InputError(f"the address or the token holds characters that HTTP forbids. {TOKEN_ADVICE}") from None
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", "not an HTTP server")
            raise InputError(
                f"no Jobs API answers at {self.address} ({reason}). Check --address; its port is often 8265."
            ) from None
        return True


def job_state(address: str, job: str) -> tuple[str | None, str]:
    """Ray's word for a job's state, and the last line of its message. Nothing if the cluster does not say.

    It does without Ray's client, which takes seconds to import.
    """
    with contextlib.suppress(InputError):
        token = _token_headers()
        for headers in [token, {}] if token else [{}]:
            with contextlib.suppress(OSError, ValueError, KeyError, http.client.HTTPException):
                found = json.loads(_ask(f"{address.rstrip('/')}/api/jobs/{job}", headers))
                return found["status"], (found["message"] or "").strip().rpartition("\n")[2].removeprefix("Error: ")
    return None, ""


def _token_headers() -> dict[str, str]:
    token = None if os.environ.get("RAY_AUTH_MODE") == "disabled" else find_token()
    return {"Authorization": f"Bearer {token}"} if token else {}


def _ask(url: str, headers: dict[str, str]) -> bytes:
    with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=CONNECT_SECONDS) as answer:
        return answer.read()
