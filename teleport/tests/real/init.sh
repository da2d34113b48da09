#!/bin/busybox sh
# shellcheck shell=dash
# The test guest. It keeps its memory and disk busy, and answers each line on its channel.
/bin/busybox --install -s /bin
mkdir -p /dev /proc /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc

# Written once and never again, so only a complete first round carries them.
dd if=/dev/urandom of=/tmp/secret bs=64k count=8 status=none
dd if=/tmp/secret of=/dev/vdb bs=64k seek=150000 oflag=direct status=none
secret=$(md5sum </tmp/secret)

read_back() {
    dd if=/dev/vdb bs=64k skip="$1" count="$2" iflag=direct status=none
}

churn() {
    turn=0
    while :; do
        at=$((turn % 16 * 1000))
        dd if=/dev/urandom of=/tmp/block bs=64k count=2 status=none
        dd if=/tmp/block of=/dev/vdb bs=64k seek=$at oflag=direct status=none
        read_back $at 2 | cmp -s - /tmp/block || touch /tmp/damaged
        turn=$((turn + 1))
        echo $turn >/tmp/next && mv /tmp/next /tmp/turns
    done
}

intact() {
    [ ! -e /tmp/damaged ] &&
        [ "$(md5sum </tmp/secret)" = "$secret" ] &&
        [ "$(read_back 150000 8 | md5sum)" = "$secret" ] &&
        [ "$(dd if=/dev/vda bs=512 count=1 iflag=direct status=none | head -c 5)" = image ]
}

echo 0 >/tmp/turns
churn &
exec <>/dev/hvc0
stty raw -echo
echo listening
while read -r _; do
    # Shows that timers still fire.
    sleep 0.05
    if intact; then echo "intact $(cat /tmp/turns)"; else echo damaged; fi >&0
done
