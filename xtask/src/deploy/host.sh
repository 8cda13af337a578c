# Installs or removes tte on this host. It runs as root in a directory of its own, which for an installation holds
# tte.toml and the files in new/. Standard input leads to whoever deploys.
set -eu
action=$1 dry_run=$2 architecture=$3 watch=$4

PATH=$PATH:/usr/sbin:/sbin
umask 022
prefix=/usr/local
list=share/tte/files
config=/etc/tte/tte.toml
confirm_within=10

# Nobody may be listening any more.
say() { printf '%s\n' "$*" 2>/dev/null || true; }
fail() { say "$*"; exit 1; }
property() { systemctl show --value --property="$1" tte.service; }

check_host() {
    [ -d /run/systemd/system ] || fail "systemd does not run here; unpack the tarball, and start tte run your own way"
    exec 9> /run/tte-deploy.lock
    flock -n 9 || fail "another deploy is at work here; try again when it has ended"
    [ ! -e /usr/bin/tte ] || fail "tte is installed from a package here; upgrade or remove it with apt"
    state_before=$(property ActiveState)
    enabled_before=$(property UnitFileState)
    # Every file of the old version and of the new one.
    cat "$prefix/$list" "new/$list" 2>/dev/null | sort -u > paths
}

# Makes the installed files those of the directory $1.
put() {
    while read -r path; do
        if [ -e "$1/$path" ]; then
            mkdir -p "$prefix/${path%/*}"
            mv -f "$1/$path" "$prefix/$path"
            if command -v restorecon > /dev/null; then restorecon "$prefix/$path"; fi
        else
            rm -f "$prefix/$path"
        fi
    done < paths
    find "$prefix/share/doc/tte" "$prefix/share/tte" -depth -type d -empty -delete 2> /dev/null || true
    systemctl daemon-reload
}

# Sets `change` to the least that will do.
plan() {
    [ "$(uname -m)" = "$architecture" ] || fail "this is $(uname -m), and tte was built for $architecture"
    version=$(new/bin/tte --version) || fail "tte does not run here; build it on a system as old as this one"
    new/bin/tte check --config tte.toml || fail "the check failed, and nothing was changed"

    change=none
    cmp -s tte.toml "$config" || change=reload
    [ "$state_before" = active ] || change=restart
    while read -r path; do
        cmp -s "new/$path" "$prefix/$path" || change=restart
    done < paths

    status=$(new/bin/tte status --json 2> /dev/null) || return 0
    [ "$state_before" = active ] || fail "a tte that is not the service runs here; stop it first"
    case $change$status in restart*'cannot save the orders'*)
        fail "tte cannot save its orders, so a restart would forget them; see tte status"
    esac
}

save() {
    mkdir old
    while read -r path; do
        if [ -e "$prefix/$path" ]; then mkdir -p "old/${path%/*}"; cp -p "$prefix/$path" "old/$path"; fi
    done < paths
    if [ -e "$config" ]; then cp -p "$config" old.toml; fi
}

put_config() {
    install -m 640 -g tte "$1" "$config.new" && mv -f "$config.new" "$config"
}

apply() {
    if [ $change = restart ]; then
        put new
        systemd-sysusers tte.conf
        systemd-tmpfiles --create tte.conf
    fi
    put_config tte.toml
    if [ $change = restart ]; then systemctl --quiet restart tte.service; else "$prefix/bin/tte" reload; fi
    systemctl --quiet enable tte.service
}

# Succeeds if one and the same daemon answers for $1 seconds.
stays_healthy() {
    pid=$(property MainPID)
    for _ in $(seq "$1"); do
        sleep 1
        "$prefix/bin/tte" status > status || return
        [ "$(property MainPID)" = "$pid" ] || return
    done
}

# tte's rules, or a backup that leads nowhere, can cut off the very way by which they could be mended.
confirm() {
    say "confirm?"
    [ "$(timeout $confirm_within head -n 1)" = yes ] || fail "no confirmation came through ssh within $confirm_within s"
}

roll_back() {
    set +e
    # Were nobody to read them, messages would hold up the work.
    { journalctl --quiet --no-pager --unit=tte.service --after-cursor="$cursor" --lines=20 --output=cat
      [ "$enabled_before" = enabled ] || systemctl --quiet disable tte.service
      if [ -e old.toml ]; then put_config old.toml; else rm -f "$config"; fi
      case $change,$state_before in
          reload,*) "$prefix/bin/tte" reload || systemctl restart tte.service ;;
          *,inactive | *,failed) systemctl stop tte.service; systemctl reset-failed tte.service 2> /dev/null; put old ;;
          *) put old; systemctl restart tte.service ;;
      esac
    } > report 2>&1
    if [ "$state_before" != active ]; then
        outcome="rolled back: tte does not run, as before"
    elif stays_healthy 1 2>> report; then
        outcome="rolled back: the earlier tte runs with the earlier configuration"
    else
        outcome="rolled back, but the earlier tte does not run either; the kernel forwards alone. See journalctl -u tte"
    fi
    cat report
    fail "$outcome"
}

install_tte() {
    plan
    case $change in
        none) deed="change nothing: $version runs with this configuration" ;;
        reload) deed="replace $config, and reload" ;;
        restart) deed="install $version in $prefix with $config, and (re)start it" ;;
    esac
    if $dry_run; then say "would $deed"; return; fi
    say "will $deed"
    if [ $change = none ]; then systemctl --quiet enable tte.service; return; fi

    save
    cursor=$(journalctl --quiet --lines=0 --show-cursor | sed -n 's/^-- cursor: //p')
    trap roll_back EXIT
    trap 'exit 1' INT TERM
    apply
    stays_healthy "$watch" || fail "tte did not stay healthy for $watch s"
    confirm
    trap - EXIT
    if [ -e old.toml ] && ! cmp -s old.toml "$config"; then cp -p old.toml "$config.previous"; fi
    grep -e '^tte ' -e '^warning' status || true
    say "done: healthy for $watch s"
}

remove_tte() {
    if [ ! -s paths ]; then say "tte is not installed"; return; fi
    if $dry_run; then say "would stop tte, and remove $(wc -l < paths) files from $prefix"; return; fi
    systemctl --quiet disable --now tte.service
    systemctl --quiet disable --now tte-pce.service 2> /dev/null || true
    systemctl reset-failed tte.service 2> /dev/null || true
    # Behind NAT the daemon leaves rules and routes for its connections.
    "$prefix/bin/tte" clean > /dev/null 2>&1 || true
    put nothing
    say "removed; /etc/tte and /var/lib/tte are kept"
}

check_host
"${action}_tte"
