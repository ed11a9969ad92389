# Sourced. No one rpy2 serves every R, so this sets either $r_extra or the requirement $rpy2.
r_extra=r rpy2=
if [ "$("${R_HOME:+$R_HOME/bin/}Rscript" --vanilla -e 'cat(getRversion() >= "4.5")')" = TRUE ]; then
    r_extra='' rpy2='rpy2>=3.6.7'
fi
