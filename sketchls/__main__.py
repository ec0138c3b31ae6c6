from sketchls.cli import main

raise SystemExit(main())
