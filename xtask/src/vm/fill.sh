# Adds files of this machine to the directory root, and appends all of it to initramfs. $1 is a static busybox.
# The others are directories, and programs with their libraries. A path is kept; a bare name goes to /usr/bin.
set -eu
busybox=$1
shift

mkdir -p root/usr/bin
for program in "$@"; do
    case $program in /*) if [ -d "$program" ]; then echo "$program"; continue; fi ;; esac
    path=$(command -v "$program") || { echo "xtask: the guest lacks $program, as this machine does" >&2; continue; }
    case $program in
        /*) echo "$path" ;;
        *) cp "$path" "root/usr/bin/$program" ;;
    esac
    ldd "$path" | sed -n 's|^[^/]*\(/.*\) (0x.*|\1|p'
done > files
sort -u files | xargs -d '\n' cp --recursive --parents --dereference --target-directory root
chmod -R a+rX,u+w root
(cd root && find . | "$busybox" cpio -o -H newc -R 0:0) >> initramfs
