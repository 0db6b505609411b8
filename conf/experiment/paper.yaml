# @package _global_
name: paper
suite: [fig2, fig3, fig4, fig5, fig6, fig7]
