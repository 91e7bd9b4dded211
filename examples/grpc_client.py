"""A rollup through gRPC: pip install grpcio-tools; python grpc_client.py 127.0.0.1:9100"""

import sys
from pathlib import Path
from typing import Any

import grpc


def checked(result: Any) -> Any:
    if result.HasField("exception"):
        sys.exit(result.exception.display_text)
    return result


def main(address: str = "127.0.0.1:9100") -> None:
    sys.path.append(str(Path(__file__).resolve().parents[1] / "proto"))
    messages, services = grpc.protos_and_services("clickhouse.proto")
    server, info = (
        services.ClickHouseStub(grpc.insecure_channel(address)),
        messages.QueryInfo,
    )

    create = (
        "CREATE TABLE IF NOT EXISTS grpc_example (city String, hits UInt64) ENGINE = SummingMergeTree ORDER BY city"
    )
    checked(server.ExecuteQuery(info(query=create)))

    # The data may be cut anywhere. With a token, it counts once however often this runs.
    token = {"insert_deduplication_token": "batch-1"}
    pieces = [
        info(
            query="INSERT INTO grpc_example FORMAT CSV",
            settings=token,
            next_query_info=True,
        ),
        info(input_data=b"Oslo,3\nLi", next_query_info=True),
        info(input_data=b"ma,2\nOslo,4\n"),
    ]
    checked(server.ExecuteQueryWithStreamInput(iter(pieces)))

    select = "SELECT city, sum(hits) FROM grpc_example GROUP BY city WITH TOTALS ORDER BY city"
    for result in map(checked, server.ExecuteQueryWithStreamOutput(info(query=select))):
        sys.stdout.buffer.write(result.output + (b"total" + result.totals if result.totals else b""))


if __name__ == "__main__":
    main(*sys.argv[1:])
