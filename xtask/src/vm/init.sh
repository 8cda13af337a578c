#!/bin/busybox sh
# The guest's first process, which runs the script /job. If this fails, the kernel panics and QEMU ends.
set -e
/bin/busybox --install -s /bin
mkdir -p /proc /sys /run /tmp /var/tmp /etc/frr /usr/share/yang
chmod 1777 /tmp /var/tmp
ln -s /run /var/run
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ln -s /proc/self/fd /dev/fd

printf '%s\n' root:x:0:0::/:/bin/sh frr:x:100:100::/:/bin/false nobody:x:65534:65534::/:/bin/false > /etc/passwd
printf '%s\n' root:x:0: frr:x:100: frrvty:x:101:frr nogroup:x:65534: > /etc/group
# Otherwise vtysh asks PAM.
echo 'username root nopassword' > /etc/frr/vtysh.conf

# Nothing loads these on demand, and a namespace has no net.mpls without them.
modprobe -a mpls_router mpls_iptunnel

echo "Linux $(uname -r)"
if PATH=/usr/bin:/bin /usr/bin/sh /job < /dev/null; then verdict=passed; else verdict=failed; fi
awk '{ printf "busy for %.0f of its %.0f s\n", $1 - $2, $1 }' /proc/uptime
echo "guest: $verdict"
reboot -f
