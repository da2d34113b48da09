#!/busybox sh
# shellcheck shell=dash
# PID 1 of a test guest: runs each line that arrives on the channel, and ends its output with a NUL.
/busybox mkdir -p /bin /dev /proc /sys /tmp
/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
exec 3<>/dev/hvc0
stty raw -echo <&3
echo 'guest: ready'
while read -r line; do
    eval "$line"
    printf '\0'
done <&3 >&3 2>&3
