#!/bin/sh
# Clears up after one server when standard input closes, which it does however the test ends.
#
# Arguments: the server's folder, and shell code that frees what the server holds outside it.
# Input: a line with a process id when the server starts, and an empty line when it has ended.

trap '' HUP INT TERM
folder=$1
release=$2

server=
while read -r line; do
    server=$line
done

# Waits up to five seconds until process $1 is gone or in one of the states $2.
await() {
    tries=500
    while [ "$tries" -gt 0 ] && ps -o stat= -p "$1" | grep -q "^ *[^ $2]"; do
        tries=$((tries - 1))
        sleep 0.01
    done
}

# A stopped server cannot fork or reap, so the list of its children stays true.
if [ -n "$server" ] && kill -STOP "$server"; then
    await "$server" TtZ
    family="$(pgrep -P "$server") $server"
    for pid in $family; do kill -KILL "$pid"; done
    for pid in $family; do await "$pid" Z; done
fi

(cd "$folder" && eval "$release")
rm -rf "$folder"
