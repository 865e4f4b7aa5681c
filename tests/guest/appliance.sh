# shellcheck shell=sh
# What scenarios do with the appliance, whose config is /wearless.toml.
NQN=$(sed -n 's/^nqn = "\(.*\)"/\1/p' /wearless.toml)
trap 'cat /tmp/serve.log' EXIT

# Starts the server, connects with the first line that it prints, and sets VOLUME to the first volume's device.
serve() {
    : >/tmp/serve.log
    wearless serve --config /wearless.toml >>/tmp/serve.log 2>&1 &
    server=$!
    until grep -q 'nvme connect' /tmp/serve.log; do
        kill -0 "$server"
        sleep 1
    done
    sh -c "$(grep -m 1 -o 'nvme connect.*' /tmp/serve.log)"
    # Linux names the namespaces in the order in which it finds them.
    until nsid=$(grep -lx 1 /sys/block/nvme[0-9]n[0-9]/nsid); do sleep 1; done
    VOLUME=/dev/$(basename "$(dirname "$nsid")")
}

# Linux must give the controller up by itself, or it would go on as if the write cache had survived.
crash() {
    [ "$(cat /sys/class/nvme/nvme*/ctrl_loss_tmo)" = 0 ]
    kill -KILL "$server"
    wait "$server" || true
    for _ in $(seq 60); do
        [ -n "$(ls /sys/class/nvme)" ] || break
        sleep 1
    done
    [ -z "$(ls /sys/class/nvme)" ]
    [ ! -e "$VOLUME" ]
}

stop() {
    nvme disconnect --nqn "$NQN"
    kill -TERM "$server"
    wait "$server"
}

# The blocks of the volume that hold data.
used_blocks() {
    nvme id-ns "$VOLUME" --output-format json | sed -n 's/.*"nuse": *\([0-9]*\).*/\1/p'
}
