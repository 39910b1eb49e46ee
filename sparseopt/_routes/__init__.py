"""The routes: each holds its factor or preconditioner, and runs on any right-hand side."""
