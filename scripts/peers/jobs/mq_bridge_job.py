"""Runs one route of mq-bridge."""

import json
import logging
import sys

import mq_bridge  # type: ignore[import-not-found]


def main() -> None:
    settings = json.loads(sys.argv[1])
    logging.basicConfig()
    mq_bridge.init_logging("warn")
    if settings["with_connect"]:
        import mq_bridge_connect  # type: ignore[import-not-found]

        mq_bridge_connect.register()
    route = mq_bridge.Route.from_config(settings["route"])
    print("ready")
    sys.stdin.read()
    route.run()


if __name__ == "__main__":
    main()
