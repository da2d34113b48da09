"""Creates a service, runs a command in its replica, and follows that replica's teleport.

sh generate.sh stubs
PYTHONPATH=stubs python3 tour.py HOST:7420 CERT_FOLDER IMAGE
"""

import sys
from pathlib import Path

import grpc
from ignite.v1.service_pb2 import (
    DEPLOY_RESULT_SUCCEEDED,
    CreateServiceRequest,
    DeleteServiceRequest,
    DeployTarget,
    WatchDeployRequest,
)
from ignite.v1.service_pb2_grpc import ServiceServiceStub
from ignite.v1.vm_pb2 import ExecRequest, ExecStart, GetVmRequest, MigrateVmRequest, VmSpec
from ignite.v1.vm_pb2_grpc import VmServiceStub

SERVICE = "tour"
REPLICA = f"{SERVICE}.1"


def connect(address: str, folder: Path) -> grpc.Channel:
    ca, key, cert = ((folder / f"{name}.pem").read_bytes() for name in ("ca", "key", "cert"))
    # Every node's certificate has this name, whatever its address.
    options = [("grpc.ssl_target_name_override", "node.ignite")]
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(ca, key, cert), options)


def create_service(channel: grpc.Channel, image: str) -> None:
    spec = VmSpec(image=image, command=["sleep", "86400"], memory_mb=64, stop_timeout_seconds=0)
    ServiceServiceStub(channel).CreateService(CreateServiceRequest(name=SERVICE, spec=spec))


def await_service(channel: grpc.Channel) -> None:
    request = WatchDeployRequest(targets=[DeployTarget(service=SERVICE)])
    for event in ServiceServiceStub(channel).WatchDeploy(request):
        if event.HasField("outcome") and event.outcome.result != DEPLOY_RESULT_SUCCEEDED:
            sys.exit(event.outcome.message)
    print(f"{REPLICA} runs on {VmServiceStub(channel).GetVm(GetVmRequest(vm=REPLICA)).node}")


def run_command(channel: grpc.Channel, command: list[str]) -> None:
    start = ExecRequest(start=ExecStart(vm=REPLICA, command=command))
    for output in VmServiceStub(channel).ExecCommand(iter([start])):
        print((output.stdout + output.stderr).decode(errors="replace"), end="")
        if output.exit_code != 0:
            sys.exit(f"the command ended with {output.exit_code}")


def teleport(channel: grpc.Channel) -> None:
    for event in VmServiceStub(channel).MigrateVm(MigrateVmRequest(vm=REPLICA)):
        if event.HasField("done"):
            source, done = getattr(event.done, "from"), event.done
            print(f"moved from {source} to {done.to}, pausing for {done.blackout_ms:.1f} ms")
        else:
            print(f"round {event.progress.round}: {event.progress.bytes_left} bytes left")


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    address, folder, image = sys.argv[1:]
    with connect(address, Path(folder)) as channel:
        create_service(channel, image)
        try:
            await_service(channel)
            run_command(channel, ["uname"])
            teleport(channel)
        finally:
            ServiceServiceStub(channel).DeleteService(DeleteServiceRequest(service=SERVICE))


if __name__ == "__main__":
    main()
